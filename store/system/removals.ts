// The record of which sessions were removed. `logos rm`, retention and `logos erase` append to it
// before they delete anything. Each plugin follows it, and forgets what it keeps for those sessions,
// so a plugin that has no process at the time learns of the removal at its next start.
import { uniqueId } from "../../protocol/call-id.ts";
import { hasCode } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { subAgentDigits, subAgentPrefix } from "../../protocol/names.ts";
import { ownerScopeOf } from "../plugin/owner-scope.ts";
import { readPages } from "../stream/read.ts";
import type { Entry, Stream, Transcript, Writer } from "../stream/transcript.ts";

export const removalStream: Stream = { kind: "assembly", name: "removals" };

export type RemovedSession = {
  name: string;
  /** The unique ids that the session's stream has had, and so the callers of its calls. */
  ids: string[];
  /** The scope of the session's owner, by which an erasure of that owner finds this record. */
  ownerScope?: string;
  /** Set if this stands for an owner who is being erased, and is no session. See `erasedOwner`. */
  owner?: string;
};

/** Plugins forget and erase an owner as they would a session whose name was the owner's scope. */
export function erasedOwner(owner: string): RemovedSession {
  return { name: ownerScopeOf(owner), ids: [], owner };
}

/** Returns the names of the sessions, and leaves out any owner among them. */
export function sessionNamesOf(removed: RemovedSession[]): string[] {
  return removed.flatMap(({ name, owner }) => (owner === undefined ? [name] : []));
}

/**
 * The record of one removal. Each session comes after its sub-agents. `roots` names those that are
 * not sub-agents, unless there is only one. `request` is the id of the call that asked, which may be
 * sent again. `owner` is set if the removal begins the erasure of that owner.
 */
export type Removal = {
  type: "removed";
  request?: string;
  sessions: RemovedSession[];
  roots?: string[];
  owner?: string;
};

/**
 * Records that the previous removal's transcripts are gone, so that files which are put back later
 * are left alone.
 */
export type RemovalEnd = { type: "deleted"; request?: string; names: string[] };

/**
 * The stream's attachment about erasures. `id` changes with each erasure, and `unfinished` is there
 * until the erasure has ended. It is empty during the last step, when no name may be left.
 */
export type ErasureRecord = {
  id: string;
  unfinished?: RemovedSession[];
  /** What plugins could not erase. Each says so only once, and the report may be made after a kill. */
  unreached?: { plugin: string; kind: string; count: number }[];
};

export const erasureKey = "erasure";

/**
 * How many times to claim the stream. With Logos down, two commands may claim it at once, and each
 * fences the other.
 */
const maxClaims = 10;
const tailEntries = 4;

/** Runs `work` as the stream's writer, and runs it again if another writer takes over meanwhile. */
export async function writeRemovals(
  transcript: Transcript,
  work: (writer: Writer) => Promise<unknown>,
): Promise<void> {
  for (let claims = 1; ; claims += 1) {
    const writer = await transcript.claim(removalStream);
    try {
      await work(writer);
      return;
    } catch (error) {
      if (!hasCode(error, "fenced") || claims === maxClaims) throw error;
    } finally {
      await writer.close();
    }
  }
}

/** The sessions in `toErase` join the unfinished erasure, in the same commit. */
export function recordRemoval(
  transcript: Transcript,
  body: Removal | RemovalEnd,
  toErase?: RemovedSession[],
): Promise<void> {
  return writeRemovals(transcript, async (writer) => {
    if (!toErase) return writer.append([body]);
    const last = (await writer.attachment(erasureKey)) as ErasureRecord | undefined;
    const { unfinished = [], unreached = [] } = last?.unfinished ? last : {};
    const all = new Map([...unfinished, ...toErase].map((each) => [keyOf(each), each]));
    const erasure: ErasureRecord = { id: uniqueId(), unfinished: [...all.values()], unreached };
    return writer.append([body], { attach: [[erasureKey, erasure as Json]] });
  });
}

export function removedBy({ sessions, owner }: Removal): RemovedSession[] {
  return owner === undefined ? sessions : [...sessions, erasedOwner(owner)];
}

/** Returns a text that tells a session from any other that has had its name. */
export function keyOf({ name, ids }: RemovedSession): string {
  return [name, ...ids].join(" ");
}

export function saveErasure(transcript: Transcript, erasure: ErasureRecord): Promise<void> {
  return writeRemovals(transcript, (writer) =>
    writer.append([], { attach: [[erasureKey, erasure as Json]] }),
  );
}

export async function lastErasure(transcript: Transcript): Promise<ErasureRecord | undefined> {
  const attachments = new Map(await transcript.attachments(removalStream));
  return attachments.get(erasureKey) as ErasureRecord | undefined;
}

export async function lastRemoval(
  transcript: Transcript,
): Promise<Removal | RemovalEnd | undefined> {
  // An entry of the store's own, such as `recovered`, may come last.
  const { seq = 0 } = (await transcript.last(removalStream)) ?? {};
  let last: Removal | RemovalEnd | undefined;
  for await (const page of readPages(transcript, removalStream, Math.max(seq - tailEntries, 0))) {
    const found = page.findLast(({ type }) => type === "removed" || type === "deleted");
    last = (found as Removal | RemovalEnd | undefined) ?? last;
  }
  return last;
}

/**
 * Yields the sessions and owners that were removed after position `after`, a page at a time, with
 * the position at which each page ends.
 */
export async function* removalsAfter(
  transcript: Transcript,
  after: number,
): AsyncGenerator<{ upTo: number; sessions: RemovedSession[] }, void> {
  for await (const page of readPages<Entry<Removal>>(transcript, removalStream, after)) {
    const sessions = page.flatMap((entry) => (entry.type === "removed" ? removedBy(entry) : []));
    yield { upTo: page.at(-1)?.seq ?? after, sessions };
  }
}

/** The first release gave a sub-agent's name eight digits. */
const subAgentSuffix = new RegExp(`\\.[0-9a-f]{8,${subAgentDigits}}$`);

/**
 * Returns a test of whether a name is one of these sessions', or a sub-agent's of theirs. Sub-agents
 * are known by the form of their names, since retention may have dropped the list of them.
 */
export function nameTestOf(sessions: RemovedSession[]): (name: string) => boolean {
  const names = new Set(sessions.map(({ name }) => name));
  const prefixes = new Set([...names].map(subAgentPrefix));
  const isBeneath = (name: string): boolean => {
    const prefix = name.replace(subAgentSuffix, "");
    return prefix !== name && (prefixes.has(prefix) || isBeneath(prefix));
  };
  return (name) => names.has(name) || isBeneath(name);
}
