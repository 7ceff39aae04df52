// Reads the prompt or the event that a request carries, for `RequestHandler`.

import { LogosError } from "../../protocol/errors.ts";
import type { ChartEvent } from "../../store/chart/persisted-chart.ts";
import type { VerdictEntry } from "../../store/session/calls/verdicts.ts";
import { digestOfValue } from "../../store/session/conversation/context.ts";
import { infoOfFile } from "../../store/session/conversation/files.ts";
import type { Keyed, Prompt } from "../../store/session/entries.ts";
import { publicIdOf } from "../../store/session/requests/keys.ts";
import type { SessionState } from "../../store/session/state.ts";
import { checkEvent } from "../chart/effects.ts";
import { type CompiledEvents, parseOutsideEvent } from "./agent/events.ts";
import type { SessionArgs } from "./requests.ts";
import type { SessionBatch } from "./session-writer.ts";

/** `prompt` is set if the event is one. `verdict` is that of the hooks, until it is recorded. */
export type TurnInput = {
  event: ChartEvent;
  prompt: Prompt | undefined;
  verdict?: VerdictEntry;
} & Keyed;

/** Reads and checks what a request carries. `events` are those that the agent declares. */
export async function turnInputOf(
  args: SessionArgs,
  request: string,
  state: SessionState,
  events: CompiledEvents | undefined,
): Promise<TurnInput | undefined> {
  const given = eventIn(args);
  if (!given) return undefined;
  const { files, steer, traceparent } = args.op === "prompt" ? args : {};
  const hasKey = "key" in args && args.key !== undefined;
  const digest = hasKey ? digestOfValue([given, files?.map(infoOfFile)]) : undefined;
  assertSameRequest(state, request, digest);
  // A request that was recorded has been checked, perhaps by an earlier version of the agent.
  const event = isRecorded(state, request) ? given : await parseOutsideEvent(events, given);
  const prompt = promptOf(event);
  return { event, digest, prompt: prompt && { ...prompt, files, steer, traceparent, digest } };
}

/** Adds the verdict on a prompt, once, just before that prompt is first recorded. */
export function addVerdict(input: TurnInput, batch: SessionBatch): void {
  if (input.verdict) batch.add(input.verdict);
  input.verdict = undefined;
}

/** Returns the prompt or the event that a request carries, if any. Throws if it is malformed. */
function eventIn(args: SessionArgs): ChartEvent | undefined {
  if (args.op === "prompt" && typeof args.text === "string")
    return { type: "prompt", text: args.text };
  if (args.op !== "send") return undefined;
  const event = checkEvent(args.event);
  if (event.type === "prompt" && (typeof event.text !== "string" || !event.text.trim()))
    throw new LogosError("bad_usage", 'A prompt is { "type": "prompt", "text": "…" }.');
  return event;
}

function promptOf({ type, text, ...rest }: ChartEvent): Prompt | undefined {
  if (type !== "prompt") return undefined;
  return { text: text as string, fields: Object.keys(rest).length > 0 ? rest : undefined };
}

export function isRecorded(state: SessionState, request: string): boolean {
  return !!state.turnOf(request) || state.queue.has(request);
}

/** Throws if the session has recorded something else under this request's key. */
export function assertSameRequest(state: SessionState, request: string, digest?: string): void {
  const recorded = (state.queue.get(request) ?? state.requests.get(request))?.digest;
  if (digest === undefined || recorded === undefined || digest === recorded) return;
  const key = JSON.stringify(publicIdOf(request));
  throw new LogosError("conflict", `The key ${key} was already used with other content.`);
}
