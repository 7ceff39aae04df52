// The schemas that several routes share. Those of responses only describe: they let more members through.
import { z } from "zod";
import { sessionStatuses } from "../../../store/index/summary.ts";

/** This is spelt without `\p`, which not every reader of the OpenAPI document knows. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: The pattern is there to refuse them.
const oneLine = /^[^\u0000-\u001f\u007f-\u009f]*$/;

export const someText = z.string().min(1, { abort: true }).regex(/\S/, "it is blank");

export function line(maxChars: number): z.ZodString {
  return someText.max(maxChars).regex(oneLine, "it has a control character");
}

export const position = z.int().min(0);
export const jsonObject = z.record(z.string(), z.unknown());

/** A query has only text, so its numbers and flags are read from that. */
export const queryNumber = (schema: z.ZodNumber): z.ZodType<number> =>
  z
    .string()
    .regex(/^\d{1,16}$/, "expected a whole number")
    .transform(Number)
    .pipe(schema);
export const queryFlag = z.stringbool({ truthy: ["true"], falsy: ["false"] });

const usage = z.looseObject({ inputTokens: z.number(), outputTokens: z.number() });

export const turnResult = z.looseObject({
  text: z.string().describe("The turn's last reply."),
  finish: z.string().optional(),
  usage,
  output: z.unknown().optional().describe("The output of a chart that has finished."),
});

export const pendingCall = z.looseObject({
  seq: position,
  tool: z.string(),
  args: z.unknown(),
  reason: z.string().optional(),
  expiresAt: z.number().optional(),
  session: z.string().optional().describe("The sub-agent that made the call, if one did."),
});

export const unsettledCall = pendingCall
  .omit({ expiresAt: true })
  .extend({ key: z.string().describe("The key that the tool was given.") });

export const sessionInfo = z.looseObject({
  id: z.string(),
  state: z.enum(sessionStatuses),
  reason: z.string().optional(),
  owner: z.string().optional(),
  agent: z.string().optional(),
  metadata: jsonObject.optional(),
  turns: z.int(),
  usage,
  createdAt: z.number().optional(),
  updatedAt: z.number().optional(),
  firstPrompt: z.string(),
  pending: z.array(pendingCall).optional(),
  unsettled: z.array(unsettledCall).optional(),
  parent: z.string().optional(),
  forkedFrom: z.string().optional(),
});

export const snapshot = z.looseObject({
  seq: position,
  status: z.enum(["idle", "busy", "done"]),
  value: z.unknown(),
  context: z.unknown().optional().describe("Only a caller who may review sessions is given it."),
  accepts: z.array(z.string()),
});

const undoItem = { seq: position, tool: z.string(), detail: z.string() };

export const undoReport = z.object({
  undone: z.array(z.looseObject({ ...undoItem, how: z.enum(["reversed", "compensated"]) })),
  left: z
    .array(z.looseObject({ ...undoItem, reason: z.string() }))
    .describe("What cannot be taken back."),
  conflicts: z.array(z.looseObject({ ...undoItem, reason: z.string() })),
});

export const eventStreamType = "text/event-stream";
