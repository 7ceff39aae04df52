// The routes that take a session's effects back.
import { z } from "zod";
import { hasCode } from "../../../protocol/errors.ts";
import { assertMay } from "../../http/auth/authenticator.ts";
import { Refusal } from "../../http/problem.ts";
import { json, route } from "../route.ts";
import { reachSession } from "./access.ts";
import { disclosedReport } from "./disclosure.ts";
import { rewindFor } from "./rewind.ts";
import { position, undoReport } from "./schemas.ts";

const dryRun = z.boolean().optional().describe("Only reports what would be done.");
const responses = {
  200: { description: "What was undone, and what was left.", schema: undoReport },
};

const undo = route({
  method: "POST",
  path: "/v1/sessions/{id}/undo",
  name: "undo",
  summary: "Undoes the session's calls after a position, by default all of them.",
  headers: ["Idempotency-Key"],
  body: z.strictObject({ to: position.optional(), dryRun }),
  responses,
  async handle(context) {
    const { session } = await reachSession(context, "change");
    const { principal, body, key } = context;
    assertMay(principal, "undo", "undo a session's calls");
    const report = await session.undo({ ...body, key }).catch(async (error) => {
      const preview =
        hasCode(error, "conflict") &&
        disclosedReport(await session.undo({ ...body, dryRun: true }));
      if (!preview || preview.conflicts.length === 0) throw error;
      const message =
        "Nothing was undone, because what some calls changed has changed again since.";
      throw new Refusal("conflict", message, { members: { conflicts: preview.conflicts } });
    });
    return json(disclosedReport(report));
  },
});

const rewind = route({
  method: "POST",
  path: "/v1/sessions/{id}/rewind",
  name: "rewind",
  summary:
    "Undoes the last turns, and has the model forget them. If an effect would stand, it answers 409 with the list.",
  headers: ["Idempotency-Key"],
  body: z
    .strictObject({
      turns: z.int().min(1).max(100).optional(),
      before: position
        .min(1)
        .optional()
        .describe("In place of turns, the seq of the first prompt to take back."),
      force: z.boolean().optional().describe("Rewinds even if an effect cannot be taken back."),
      dryRun,
    })
    .refine(({ turns, before }) => !(turns && before), 'Give "turns" or "before", not both')
    .meta({ not: { required: ["turns", "before"] } }),
  responses,
  async handle(context) {
    const { session } = await reachSession(context, "change");
    return json(
      disclosedReport(
        await rewindFor(context.principal, session, { ...context.body, key: context.key }),
      ),
    );
  },
});

export const undoRoutes = [undo, rewind];
