// The routes for calls whose outcomes are unknown. Saying that a payment did not happen lets it be made
// again, so it takes the same permission as an approval.
import { z } from "zod";
import { hasCode } from "../../../protocol/errors.ts";
import type { Json } from "../../../protocol/json.ts";
import { Refusal } from "../../http/problem.ts";
import { json, noContent, route } from "../route.ts";
import { reachSession } from "./access.ts";
import { assertMayApprove, lastEventAbout } from "./decisions.ts";
import { disclosedUnsettled } from "./disclosure.ts";
import { line, position, unsettledCall } from "./schemas.ts";

const list = route({
  method: "GET",
  path: "/v1/sessions/{id}/settlements",
  name: "listUnsettled",
  summary: "Lists the calls that may or may not have taken effect, and that the turn waits for.",
  responses: {
    200: { description: "The calls.", schema: z.object({ unsettled: z.array(unsettledCall) }) },
  },
  async handle(context) {
    const { session } = await reachSession(context, "review");
    return json({ unsettled: (await session.unsettled()).map(disclosedUnsettled) });
  },
});

const settle = route({
  method: "POST",
  path: "/v1/sessions/{id}/settlements",
  name: "settle",
  summary: "Says whether such a call took effect. The turn then goes on. It is safe to send again.",
  body: z
    .strictObject({
      seq: position.min(1),
      session: line(64).optional().describe("The session of the call, if it has one."),
      happened: z.boolean(),
      result: z.unknown().optional().describe("The call's result, if it happened."),
    })
    .refine(
      ({ happened, result }) => happened || result === undefined,
      "A call that did not happen has no result",
    )
    .meta({ not: { required: ["result"], properties: { happened: { const: false } } } }),
  responses: { 204: { description: "It is recorded." } },
  async handle(context) {
    const reached = await reachSession(context, "review");
    const { session } = reached;
    const { principal, body } = context;
    assertMayApprove(principal, reached);
    const named = {
      ...body,
      session: body.session ?? session.id,
      result: body.result as Json,
      by: principal.owner,
    };
    await session.settle(named).catch(async (error) => {
      if (!hasCode(error, "bad_usage", "conflict")) throw error;
      const earlier = await lastEventAbout(context, session, body, "settled");
      if (earlier?.happened !== body.happened)
        throw new Refusal("conflict", "No such call waits to be settled.");
    });
    return noContent();
  },
});

export const settlementRoutes = [list, settle];
