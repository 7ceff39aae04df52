// The routes that create, list, read, copy and remove sessions.
import { z } from "zod";
import { hasCode } from "../../../protocol/errors.ts";
import type { JsonObject } from "../../../protocol/json.ts";
import { streamNamePattern } from "../../../protocol/names.ts";
import { sessionStatuses } from "../../../store/index/summary.ts";
import type { Session } from "../../api/types.ts";
import { assertMay } from "../../http/auth/authenticator.ts";
import { Refusal, withoutInternals } from "../../http/problem.ts";
import { json, noContent, type RequestContext, route } from "../route.ts";
import { createSession, digestOf, findOwn, idOfName, reachSession } from "./access.ts";
import { disclosedInfo } from "./disclosure.ts";
import { forkAsCaller } from "./guarded-events.ts";
import { jsonObject, line, position, queryFlag, queryNumber, sessionInfo } from "./schemas.ts";

const name = line(256).describe(
  "Your own name for the session. It works in place of the id, for you alone.",
);
const described = { description: "The session.", schema: sessionInfo };

const create = route({
  method: "POST",
  path: "/v1/sessions",
  name: "createSession",
  summary: "Creates a session. If the caller has one of that name, it is returned.",
  headers: ["Idempotency-Key"],
  body: z.strictObject({
    id: name.optional(),
    agent: line(48).optional(),
    owner: line(256).optional().describe("Only an operator may name another owner."),
    metadata: jsonObject.optional().describe("Only an operator may give this."),
  }),
  responses: { 200: described, 201: described },
  async handle(context) {
    const { principal, key } = context;
    const {
      id: given = key && nameOfKey(key),
      owner = principal.owner,
      agent,
      metadata,
    } = context.body;
    const existing =
      given !== undefined && owner === principal.owner
        ? await findOwn(context, given, "change")
        : undefined;
    // What `authenticate` gives may have changed since, so a session is compared only with the body.
    const isSame = existing && !metadata && (!agent || agent === (await existing.info()).agent);
    if (isSame) return describe(context, existing, 200);
    const id = existing?.id ?? (given === undefined ? undefined : idOfName(owner, given));
    const session = await createSession(context, {
      id,
      owner,
      agent,
      metadata: metadata as JsonObject,
    });
    return describe(context, session, existing ? 200 : 201);
  },
});

const list = route({
  method: "GET",
  path: "/v1/sessions",
  name: "listSessions",
  summary:
    "Lists the caller's sessions, or for a reviewer everyone's, the most recently changed first.",
  query: z.strictObject({
    search: z.string().max(1000).optional(),
    state: z.enum(sessionStatuses).optional(),
    owner: line(256).optional(),
    agent: line(48).optional(),
    parent: z
      .string()
      .regex(streamNamePattern, "expected a session's id")
      .optional()
      .describe("Lists this session's sub-agents, which are otherwise left out."),
    limit: queryNumber(z.int().min(1).max(1000)).optional(),
    cursor: line(200).optional().describe("The next of the page before."),
  }),
  responses: {
    200: {
      description: "One page.",
      schema: z.object({ sessions: z.array(sessionInfo), next: z.string().optional() }),
    },
  },
  async handle({ logos, principal, query }) {
    const { owner = principal.may("review") ? undefined : principal.owner, parent = null } = query;
    if (owner !== principal.owner) assertMay(principal, "review", "list another owner's sessions");
    const { sessions, next } = await logos.sessions({ ...query, owner, parent });
    return json({ sessions: sessions.map((info) => disclosedInfo(info, principal)), next });
  },
});

const read = route({
  method: "GET",
  path: "/v1/sessions/{id}",
  name: "getSession",
  summary: "Describes a session.",
  responses: { 200: described },
  handle: async (context) =>
    describe(context, (await reachSession(context, "review")).session, 200),
});

const remove = route({
  method: "DELETE",
  path: "/v1/sessions/{id}",
  name: "removeSession",
  summary: "Deletes a session and its sub-agents. It undoes nothing.",
  query: z.strictObject({
    force: queryFlag
      .optional()
      .describe("Deletes it even if it has work ahead. This takes an operator."),
  }),
  responses: { 204: { description: "It is gone." } },
  async handle(context) {
    const { session } = await reachSession(context, "change");
    // A forced removal skips the chart's cleanup, and leaves an undo half done.
    if (context.query.force) assertMay(context.principal, "operate", "force a removal");
    await session.remove(context.query).catch((error) => {
      // The request is sound. It is the session's state that stands in the way.
      throw hasCode(error, "bad_usage")
        ? new Refusal("conflict", withoutInternals(error.message))
        : error;
    });
    return noContent();
  },
});

const fork = route({
  method: "POST",
  path: "/v1/sessions/{id}/fork",
  name: "forkSession",
  summary: "Copies a session, for the same owner.",
  headers: ["Idempotency-Key"],
  body: z.strictObject({
    at: position.min(1).optional().describe("Copies only up to this position."),
    as: name.optional(),
  }),
  responses: { 201: described },
  async handle(context) {
    const { logos, key } = context;
    const { session } = await reachSession(context, "change");
    const { at, as: given = key && nameOfKey(key) } = context.body;
    const as = given === undefined ? undefined : idOfName((await session.info()).owner, given);
    const copy = await forkAsCaller(context, session, { at, as }).catch(async (error) => {
      const earlier =
        as && hasCode(error, "bad_usage") && (await logos.openSession(as).catch(() => undefined));
      if (!earlier) throw error;
      if ((await earlier.info()).forkedFrom === session.id) return earlier;
      throw new Refusal("conflict", "There is already a session of that name.");
    });
    return describe(context, copy, 201);
  },
});

export const sessionRoutes = [create, list, read, remove, fork];

function nameOfKey(key: string): string {
  return `key-${digestOf(key, 32)}`;
}

async function describe(
  { principal }: RequestContext,
  session: Session,
  status: number,
): Promise<Response> {
  return json(disclosedInfo(await session.info(), principal), status);
}
