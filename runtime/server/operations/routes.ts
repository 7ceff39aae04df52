// The routes for load balancers, Prometheus and generators of clients.
import { z } from "zod";
import { systemNodes } from "../../../protocol/names.ts";
import type { Logos } from "../../api/types.ts";
import { Refusal } from "../../http/problem.ts";
import { json, type Route, route } from "../route.ts";
import type { Metrics } from "./metrics.ts";
import { openApiDocument } from "./openapi.ts";

interface OperationDeps {
  metrics: Metrics;
  isDraining(): boolean;
  routes(): Route[];
}

const ok = { 200: { description: "It is.", schema: z.object({ status: z.literal("ok") }) } };

export function operationRoutes({ metrics, isDraining, routes }: OperationDeps): Route[] {
  let document: object | undefined;
  // Anyone may probe, so the probes that overlap share one question to the supervisor.
  let checking: Promise<string | undefined> | undefined;
  return [
    route({
      method: "GET",
      path: "/healthz",
      name: "health",
      summary: "Says whether this server is alive.",
      access: "public",
      responses: ok,
      handle: async () => json({ status: "ok" }),
    }),
    route({
      method: "GET",
      path: "/readyz",
      name: "readiness",
      summary: "Says whether this server is ready to run turns.",
      access: "public",
      responses: ok,
      async handle({ logos }) {
        if (isDraining()) throw new Refusal("stopping", "This server is stopping.");
        checking ??= whyNotReady(logos).finally(() => {
          checking = undefined;
        });
        const reason = await checking;
        if (reason) throw new Refusal("not_running", reason);
        return json({ status: "ok" });
      },
    }),
    route({
      method: "GET",
      path: "/metrics",
      name: "metrics",
      summary: "Gives this server's metrics.",
      access: "monitor",
      responses: { 200: { description: "Prometheus's text format.", type: "text/plain" } },
      handle: async () =>
        new Response(await metrics.text(), { headers: { "content-type": metrics.contentType } }),
    }),
    route({
      method: "GET",
      path: "/openapi.json",
      name: "openapi",
      summary: "Gives this document.",
      access: "public",
      responses: { 200: { description: "An OpenAPI 3.1 document.", schema: z.looseObject({}) } },
      async handle({ basePath }) {
        document ??= openApiDocument(routes(), basePath);
        return json(document);
      },
    }),
  ];
}

/** A failed plugin is no reason. Every server shares it, and turns that do not need it still run. */
async function whyNotReady(logos: Logos): Promise<string | undefined> {
  const rows = await logos.processes().catch(() => undefined);
  if (!rows) return "No supervisor answers.";
  const hasFailed = rows.some(({ id, failure }) => id === systemNodes.model && failure);
  return hasFailed ? "The model has failed." : undefined;
}
