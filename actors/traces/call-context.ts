// Finds the span of a call that is running, for `ctx.traceparent()`. Ids follow from the transcript,
// so this gives the same ones as the observer will send.
import { rootCallOf } from "../../protocol/call-id.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import { SpanReader } from "./span-reader.ts";

/** A call that a tool made has no span, so it gets that of the session's call which it is nested in. */
export async function traceparentOf(
  transcript: Transcript,
  session: string,
  call: string,
): Promise<string | undefined> {
  const noCursors = { attachment: async () => undefined };
  const reader = new SpanReader(transcript, noCursors, { since: 0, models: {} });
  const span = await reader.findOpenSpan(session, rootCallOf(call));
  return span && `00-${span.traceId}-${span.spanId}-01`;
}
