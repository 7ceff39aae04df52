import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import { checkSessionId } from "../../protocol/names.ts";
import { readPages } from "../stream/read.ts";
import { type Entry, sessionStream, type Transcript } from "../stream/transcript.ts";
import { emptySession } from "./load.ts";
import { summaryOf } from "./summary.ts";
import { assertSessionExists } from "./tree.ts";

const entriesPerYield = 1000;

/** Copies a session up to the end of the commit that holds position `at`, and returns that end. */
export async function forkSession(
  transcript: Transcript,
  { from, to, at }: { from: string; to: string; at?: number },
): Promise<number> {
  const stream = sessionStream(checkSessionId(to));
  await assertSessionExists(transcript, from);
  if (await transcript.has(stream)) {
    throw new LogosError("bad_usage", `There is already a session "${to}". Choose another id.`);
  }
  const entries: Entry[] = [];
  for await (const page of readPages(transcript, sessionStream(from))) entries.push(...page);
  if (at !== undefined && !(Number.isSafeInteger(at) && at >= 1 && at <= entries.length)) {
    throw new LogosError("bad_usage", `The log of "${from}" runs from 1 to ${entries.length}.`);
  }
  // A fork always has the profile, or it would have no owner and none of the limits on its tools.
  const profile = entries.find(({ type }) => type === "profile");
  let end = Math.max(at ?? entries.length, profile?.seq ?? 0);
  while (entries[end - 1]?.more) end += 1;
  const [header, ...rest] = entries.slice(0, end) as [Entry, ...Entry[]];
  const { epoch } = rest.at(-1) ?? header;
  const forked = { seq: end + 1, at: Date.now(), epoch, type: "forked", id: uniqueId(), from };
  const copy = [{ ...header, ...stream }, ...rest, forked];
  const state = emptySession(to);
  for (const entry of copy) {
    state.apply(entry);
    if (entry.seq % entriesPerYield === 0) await yieldToEventLoop();
  }
  await transcript.restore(stream, copy, { summary: summaryOf(state) });
  return end;
}
