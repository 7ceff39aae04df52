// Checks the streams of a drilled system after it has stopped. `runDrill` calls `auditStreams`,
// which verifies each stream, then checks that the streams agree with each other and with the bus.
import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../../protocol/errors.ts";
import type { MembershipEvent, NodeRow, Snapshot } from "../../protocol/messages.ts";
import { systemNodes } from "../../protocol/names.ts";
import { Registry } from "../../protocol/routing/registry.ts";
import { verify } from "../../store/admin/verify.ts";
import type { PluginBody } from "../../store/plugin/entries.ts";
import type { SessionBody } from "../../store/session/entries.ts";
import {
  type Body,
  describeStream,
  type Entry,
  listAllStreams,
  type Stream,
  type Transcript,
} from "../../store/stream/transcript.ts";
import { type EventBody, eventStream } from "../../store/system/event-state.ts";

/** Returns a message for each violation. `table` is the routing table as the drill last saw it. */
export async function auditStreams(transcript: Transcript, table: Snapshot): Promise<string[]> {
  const violations: string[] = [];
  const streams = await listAllStreams(transcript);
  for (const stream of streams) {
    await verify(transcript, stream).catch((error) => violations.push(messageOf(error)));
  }
  if (violations.length > 0) return violations;

  const observed = await entriesOf<EventBody>(transcript, eventStream(systemNodes.observer));
  const events = observed.flatMap((entry) => (entry.type === "supply" ? [entry.event] : []));
  violations.push(...compareTables(events, table));
  const incarnations = new SeenIncarnations(events);
  const finishes = new Map<string, number>();
  // Read the plugins first, so that their calls are counted before the sessions' results are
  // checked.
  for (const stream of ["plugin", "session"].flatMap((k) => streams.filter((s) => s.kind === k))) {
    const entries = await entriesOf<PluginBody | SessionBody>(transcript, stream);
    // A plugin can finish a call only while it is on the bus.
    const working = entries.filter(({ type }) => type === "finished");
    for (const epoch of new Set(working.map((entry) => entry.epoch))) {
      if (incarnations.mayHaveLived(stream.name, epoch)) continue;
      violations.push(`Writer ${epoch} of ${describeStream(stream)} was never on the bus.`);
    }
    violations.push(...matchResults(stream, entries, finishes));
  }
  return violations;
}

export async function entriesOf<B extends Body>(
  transcript: Transcript,
  stream: Stream,
): Promise<Entry<B>[]> {
  const entries: Entry[] = [];
  for await (const page of transcript.read(stream)) entries.push(...page);
  return entries as Entry<B>[];
}

function compareTables(events: MembershipEvent[], seen: Snapshot): string[] {
  const table = new Registry();
  for (const event of events) {
    table.apply(event);
    if (table.generation !== seen.generation || table.seq !== seen.seq) continue;
    const incarnationsOf = (nodes: NodeRow[]): string[] =>
      nodes.map((node) => node.incarnation).sort();
    if (isDeepStrictEqual(incarnationsOf(table.nodes()), incarnationsOf(seen.nodes))) return [];
  }
  return [`The event stream does not rebuild the table at event ${seen.generation}.${seen.seq}.`];
}

/**
 * Checks that a plugin with a stream recorded each of a session's results exactly once. It need not have
 * recorded one that a person gave, in settling the call.
 */
function matchResults(
  stream: Stream,
  entries: Entry<PluginBody | SessionBody>[],
  finishes: Map<string, number>,
): string[] {
  const recorded = new Map<string, string>();
  const settled = new Set<string>();
  return entries.flatMap((entry) => {
    if (entry.type === "outcome.settled" && !entry.late) settled.add(entry.call);
    if (entry.type === "finished") finishes.set(entry.call, (finishes.get(entry.call) ?? 0) + 1);
    if (entry.type === "tool.call" && "route" in entry) {
      if (entry.route.stream && entry.route.effect !== "read") recorded.set(entry.call, entry.name);
    }
    if (entry.type !== "tool.result" || !("result" in entry)) return [];
    const [tool, times] = [recorded.get(entry.call), finishes.get(entry.call) ?? 0];
    if (!tool || times === 1 || (times === 0 && settled.has(entry.call))) return [];
    const where = `Entry ${entry.seq} of ${describeStream(stream)}`;
    return [`${where} is a result of ${tool}, which its plugin recorded ${times} times.`];
  });
}

/** The incarnations that the event stream shows. A snapshot marks a gap, which may hide others. */
class SeenIncarnations {
  readonly #seen = new Map<string, { epoch: number; at: number }[]>();
  readonly #gaps: number[] = [];

  constructor(events: MembershipEvent[]) {
    for (const [at, event] of events.entries()) {
      if (event.type === "offline") continue;
      if (event.type === "snapshot" && at > 0) this.#gaps.push(at);
      for (const { id, epoch } of event.type === "online" ? [event.node] : event.nodes) {
        const seen = this.#seen.get(id) ?? [];
        seen.push({ epoch, at });
        this.#seen.set(id, seen);
      }
    }
  }

  mayHaveLived(id: string, epoch: number): boolean {
    const seen = this.#seen.get(id) ?? [];
    if (seen.some((each) => each.epoch === epoch)) return true;
    const from = seen.findLast((each) => each.epoch < epoch)?.at ?? 0;
    const to = seen.find((each) => each.epoch > epoch)?.at ?? Number.POSITIVE_INFINITY;
    return this.#gaps.some((at) => at > from && at <= to);
  }
}
