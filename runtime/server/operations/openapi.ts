// Makes the OpenAPI 3.1 document from the routes, whose schemas are the ones that check each request.
import { createRequire } from "node:module";
import { z } from "zod";
import type { HeaderName, ResponseSpec, Route } from "../route.ts";
import { line, pendingCall, undoReport } from "../sessions/schemas.ts";

const problem = z.looseObject({
  type: z.string(),
  title: z.string(),
  status: z.int(),
  code: z.string().describe("Logos's own code for the error. Branch on this."),
  detail: z.string(),
  pending: z.array(pendingCall).optional().describe("With approval_required, the calls that wait."),
  ...undoReport.partial().shape,
});

const headers: Record<HeaderName, { description: string; schema: z.ZodType }> = {
  "Idempotency-Key": {
    description: "Makes the request safe to send again, to any server.",
    schema: line(256),
  },
  Prefer: {
    description: "With respond-async, the answer comes once the request is recorded.",
    schema: z.string(),
  },
  "Last-Event-ID": {
    description: "The id of the last event that was received. An empty one counts as none.",
    schema: z.string().regex(/^\d{0,16}$/),
  },
  "X-Logos-Session": { description: "Your own name for the conversation.", schema: line(256) },
};

export function openApiDocument(routes: Route[], basePath: string): object {
  const { version } = createRequire(import.meta.url)("../../../../package.json");
  const paths: Record<string, Record<string, object>> = {};
  for (const route of routes.filter(({ isOpaque }) => !isOpaque))
    paths[route.path] = { ...paths[route.path], [route.method.toLowerCase()]: operationOf(route) };
  return {
    openapi: "3.1.0",
    info: { title: "Logos", version },
    ...(basePath && { servers: [{ url: basePath }] }),
    security: [{ bearer: [] }],
    paths,
    components: {
      securitySchemes: { bearer: { type: "http", scheme: "bearer" } },
      schemas: { Problem: schemaOf(problem, "output") },
    },
  };
}

function operationOf(route: Route): object {
  const { name, summary, access, body, responses } = route;
  const content = {
    "application/problem+json": { schema: { $ref: "#/components/schemas/Problem" } },
  };
  return {
    operationId: name,
    summary,
    ...((access === "public" || access === "signed") && { security: [] }),
    parameters: parametersOf(route),
    ...(body && {
      requestBody: {
        required: !body.safeParse({}).success,
        content: { "application/json": { schema: schemaOf(body, "input") } },
      },
    }),
    responses: {
      ...Object.fromEntries(
        Object.entries(responses).map(([status, spec]) => [status, responseOf(spec)]),
      ),
      "4XX": { description: "The request was refused, or its turn did not finish.", content },
      "5XX": { description: "The server, or the turn, has failed.", content },
    },
  };
}

function parametersOf({ path, query, headers: names = [] }: Route): object[] {
  const inPath = [...path.matchAll(/\{(\w+)\}/g)].map(([, name]) => ({
    name,
    in: "path",
    required: true,
    schema: schemaOf(line(256), "input"),
  }));
  // A query's values arrive as text. Their schemas describe what that text stands for.
  const { properties = {} } = query ? schemaOf(query, "output") : {};
  const inQuery = Object.entries(properties).map(([name, schema]) => ({
    name,
    in: "query",
    schema,
  }));
  const inHeaders = names.map((name) => ({
    name,
    in: "header",
    description: headers[name].description,
    schema: schemaOf(headers[name].schema, "input"),
  }));
  return [...inPath, ...inQuery, ...inHeaders];
}

function responseOf({ description, schema, type }: ResponseSpec): object {
  const content = {
    ...(schema && { "application/json": { schema: schemaOf(schema, "input") } }),
    ...(type && { [type]: {} }),
  };
  return { description, ...((schema ?? type) && { content }) };
}

function schemaOf(schema: z.ZodType, io: "input" | "output"): z.core.JSONSchema.BaseSchema {
  const { $schema: _, ...described } = z.toJSONSchema(schema, { io });
  return described;
}
