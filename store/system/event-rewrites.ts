// Works out how retention and erasure change the two event streams. The observer and the supervisor
// each make the change to their own, and a command makes both while Logos is down.
import { uniqueId } from "../../protocol/call-id.ts";
import { removalTopic, sessionAt, systemTopics } from "../../protocol/names.ts";
import { readPages } from "../stream/read.ts";
import type { Entry, Rewrite, Stream, Transcript } from "../stream/transcript.ts";
import { type EventBody, EventState } from "./event-state.ts";
import { type ForgetOrder, isWorthShortening, segmentAt, stampOf } from "./forgetting.ts";
import { erasedFailure, type ProcessBody } from "./process-entries.ts";
import { nameTestOf, type RemovedSession } from "./removals.ts";

type EventEntry = Entry<EventBody | ProcessBody>;

/** `entries` is how many the rewrite drops. */
export type EventRewrite = { entries: number; rewrite: Rewrite };

/** An erasure changes the entries up to position `upTo`. It drops none, whatever `before` is. */
export async function planEventRewrite(
  transcript: Transcript,
  stream: Stream,
  { before, force = false, erase }: ForgetOrder,
  upTo = Number.POSITIVE_INFINITY,
): Promise<EventRewrite> {
  if (erase) return { entries: 0, rewrite: await planErasure(transcript, stream, erase, upTo) };
  const plan = before !== undefined && (await planShortening(transcript, stream, before, force));
  return plan || { entries: 0, rewrite: { replace: [] } };
}

export function isEmptyRewrite({ replace, attach = [], release = [] }: Rewrite): boolean {
  return replace.length + attach.length + release.length === 0;
}

async function planShortening(
  transcript: Transcript,
  stream: Stream,
  before: number,
  force: boolean,
): Promise<EventRewrite | undefined> {
  const state = new EventState(stream.name);
  let first = 0;
  let newestOld: Entry | undefined;
  for await (const entry of entriesOf(transcript, stream)) {
    if (entry.at >= before) break;
    state.apply(entry);
    first ||= entry.seq;
    newestOld = entry;
  }
  if (!newestOld || newestOld.seq === first) return undefined;
  const entries = newestOld.seq - first;
  const { seq: last = 0 } = (await transcript.last(stream)) ?? {};
  if (!force && !isWorthShortening(entries, last - first)) return undefined;
  const segment = { ...segmentAt(newestOld, stream, state.id), ...state.snapshot() };
  return { entries, rewrite: { replace: [segment], startAt: segment.seq } };
}

/**
 * A harness's rows get another id, so that the membership events still add up. Nothing shows which
 * session a broadcast or a failure's message is about, so every one of those is blanked.
 */
async function planErasure(
  transcript: Transcript,
  stream: Stream,
  sessions: RemovedSession[],
  upTo: number,
): Promise<Rewrite> {
  const hasName = nameTestOf(sessions);
  const isErased = (address: string): boolean => hasName(sessionAt(address) ?? "");
  const ids = new Set(sessions.flatMap((each) => each.ids));
  const aliases = new Map<string, string>();
  const replacer = (key: string, value: unknown): unknown => {
    if (typeof value !== "string") return value;
    if (key === "failure") return erasedFailure;
    if (!isErased(value) && !ids.has(value)) return value;
    if (!aliases.has(value)) aliases.set(value, `erased:${uniqueId()}`);
    return aliases.get(value);
  };
  const replace: Entry[] = [];
  for await (const entry of entriesOf(transcript, stream)) {
    if (entry.seq > upTo) break;
    if (isBlanked(entry, isErased)) replace.push({ ...stampOf(entry), type: "erased" });
    else {
      const text = JSON.stringify(entry, replacer);
      if (text !== JSON.stringify(entry)) replace.push(JSON.parse(text));
    }
  }
  return { replace };
}

function isBlanked(entry: EventEntry, isErased: (address: string) => boolean): boolean {
  switch (entry.type) {
    case "broadcast":
    case "dropped":
      return entry.topic !== removalTopic && entry.topic !== systemTopics.death;
    case "process":
      return isErased(entry.process.id);
    case "gone":
    case "death":
      return isErased(entry.id);
    default:
      return false;
  }
}

async function* entriesOf(
  transcript: Transcript,
  stream: Stream,
): AsyncGenerator<EventEntry, void> {
  for await (const page of readPages<EventEntry>(transcript, stream)) yield* page;
}
