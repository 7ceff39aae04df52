// The routes that set a session's turns going, or end them. A caller that disconnects changes nothing.
import { z } from "zod";
import type { TurnResult } from "../../../actors/harness/requests.ts";
import { hasCode } from "../../../protocol/errors.ts";
import type { Session } from "../../api/types.ts";
import { assertMay } from "../../http/auth/authenticator.ts";
import { Refusal, withoutInternals } from "../../http/problem.ts";
import { json, type RequestContext, route } from "../route.ts";
import { reachSession } from "./access.ts";
import { assertMayApprove, recordDecision } from "./decisions.ts";
import { disclosedSnapshot } from "./disclosure.ts";
import { isWebhookEvent } from "./guarded-events.ts";
import {
  jsonObject,
  line,
  pendingCall,
  position,
  snapshot,
  someText,
  turnResult,
} from "./schemas.ts";

/** A file has no `path` here, or a caller could read the server's own files. */
const part = z.discriminatedUnion("type", [
  z.strictObject({ type: z.literal("text"), text: z.string() }),
  z.strictObject({
    type: z.literal("file"),
    data: z.string().min(1).describe("Base64, or a data URL."),
    name: line(255).optional(),
  }),
]);

const ended = { description: "The turn's result.", schema: turnResult };

const recorded = {
  description:
    "It is recorded. The events of the turn that it begins have key as their turn, and come at seq or later.",
  schema: z.object({ key: z.string(), seq: position }),
};

const prompt = route({
  method: "POST",
  path: "/v1/sessions/{id}/prompts",
  name: "prompt",
  summary: "Runs a turn. Give either text or parts.",
  headers: ["Idempotency-Key", "Prefer"],
  body: z
    .strictObject({
      text: someText.optional(),
      parts: z.array(part).min(1).max(100).optional(),
      steer: z
        .boolean()
        .optional()
        .describe("Joins the running turn, and is not queued behind it."),
    })
    .refine(({ text, parts }) => !text !== !parts, 'Give either "text" or "parts"')
    .meta({ oneOf: [{ required: ["text"] }, { required: ["parts"] }] }),
  responses: {
    200: ended,
    202: recorded,
  },
  async handle(context) {
    const { allowance, key, traceparent } = context;
    const { session } = await reachSession(context, "change");
    const { text, parts, steer } = context.body;
    const [input, options] = [parts ?? text ?? "", { key, steer, traceparent }];
    if (prefersAsync(context))
      return accepted(await allowance.withTurn(session.id, () => session.submit(input, options)));
    const detach = context.holdOpen();
    const run = (): Promise<TurnResult> => session.prompt(input, { ...options, detach });
    return resultOf(session, allowance.withTurn(session.id, run, { awaitsEnd: true }));
  },
});

const send = route({
  method: "POST",
  path: "/v1/sessions/{id}/events",
  name: "sendEvent",
  summary: "Sends the session's chart an event, and waits for the work that it starts.",
  headers: ["Idempotency-Key", "Prefer"],
  body: z.looseObject({ type: line(256) }).meta({ examples: [{ type: "prompt", text: "Hi" }] }),
  responses: { 200: { description: "The chart's state.", schema: snapshot }, 202: recorded },
  async handle(context) {
    const { principal, allowance, key, body: event } = context;
    const isApproval = context.config.approvalEvents.includes(event.type);
    const reached = await reachSession(context, isApproval ? "review" : "change");
    if (isApproval) assertMayApprove(principal, reached);
    if (isWebhookEvent(context, event.type))
      assertMay(principal, "operate", "send a webhook's event");
    const { session } = reached;
    if (prefersAsync(context))
      return accepted(await allowance.withTurn(session.id, () => session.submit(event, { key })));
    const detach = context.holdOpen();
    const sending = allowance.withTurn(session.id, () =>
      session.send(event as never, { key, detach }),
    );
    return json(
      disclosedSnapshot(await sending.catch((error) => withPending(session, error)), principal),
    );
  },
});

const pending = route({
  method: "GET",
  path: "/v1/sessions/{id}/approvals",
  name: "listApprovals",
  summary: "Lists the calls that await approval, in the session and in its sub-agents.",
  responses: {
    200: { description: "The calls.", schema: z.object({ pending: z.array(pendingCall) }) },
  },
  handle: async (context) =>
    json({ pending: await (await reachSession(context, "review")).session.pending() }),
});

const decide = route({
  method: "POST",
  path: "/v1/sessions/{id}/approvals",
  name: "decide",
  summary: "Approves or denies one call, and goes on with the turn. It is safe to send again.",
  headers: ["Prefer"],
  body: z
    .strictObject({
      seq: position.min(1).describe("The seq of the pending call."),
      session: line(64).optional().describe("The session of the pending call, if it has one."),
      approved: z.boolean(),
      reason: z.string().max(8000).optional().describe("What the model is told of a denial."),
      args: jsonObject
        .optional()
        .describe("The arguments to run an approved call with, in place of its own."),
    })
    .refine(({ args, approved }) => approved || !args, 'A denial takes no "args"')
    .meta({ not: { required: ["args"], properties: { approved: { const: false } } } }),
  responses: {
    200: ended,
    202: { description: "The decision is recorded.", schema: z.object({}) },
  },
  async handle(context) {
    const reached = await reachSession(context, "review");
    const detach = prefersAsync(context) ? undefined : context.holdOpen();
    await recordDecision(context, reached, context.body);
    return detach ? resultOf(reached.session, reached.session.wait({ detach })) : accepted({});
  },
});

const cancel = route({
  method: "POST",
  path: "/v1/sessions/{id}/cancel",
  name: "cancel",
  summary: "Ends the running turn, or if there is none, drops the queue and the timers.",
  headers: ["Idempotency-Key"],
  body: z.strictObject({
    force: z.boolean().optional().describe("Skips the chart's cleanup. This takes an operator."),
  }),
  responses: {
    200: {
      description: "Whether there was anything to cancel.",
      schema: z.object({ cancelled: z.boolean() }),
    },
  },
  async handle(context) {
    const { session } = await reachSession(context, "change");
    if (context.body.force) assertMay(context.principal, "operate", "force a cancel");
    return json({ cancelled: await session.cancel({ ...context.body, key: context.key }) });
  },
});

const resume = route({
  method: "POST",
  path: "/v1/sessions/{id}/resume",
  name: "resume",
  summary:
    "Finishes the last turn, or gives its result again. Only an operator's request lifts a hold.",
  body: z.strictObject({}),
  responses: { 200: ended },
  async handle(context) {
    const { session } = await reachSession(context, "change");
    const detach = context.holdOpen();
    const run = (): Promise<TurnResult> =>
      context.principal.may("operate") ? session.resume({ detach }) : session.wait({ detach });
    return resultOf(session, context.allowance.withTurn(session.id, run, { awaitsEnd: true }));
  },
});

export const turnRoutes = [prompt, send, pending, decide, cancel, resume];

function prefersAsync({ request }: RequestContext): boolean {
  return /(^|,)\s*respond-async\s*($|[,;])/i.test(request.headers.get("prefer") ?? "");
}

function accepted(body: object): Response {
  return json(body, 202, { "preference-applied": "respond-async" });
}

async function resultOf(session: Session, turn: Promise<TurnResult>): Promise<Response> {
  return json(await turn.catch((error) => withPending(session, error)));
}

/** Throws `error`, with the calls that wait if that is why the turn has stopped. */
async function withPending(session: Session, error: unknown): Promise<never> {
  if (!hasCode(error, "approval_required")) throw error;
  throw new Refusal(error.code, withoutInternals(error.message), {
    members: { pending: await session.pending() },
  });
}
