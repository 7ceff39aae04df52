// Removes sessions and their sub-agents, for `rm`, retention and `erase`. The removal is recorded
// first and the transcripts are deleted after, so one that a kill interrupts is finished by the next
// removal or the next start.

import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import { nextTimer } from "../chart/persisted-chart.ts";
import type { SessionStatus } from "../index/summary.ts";
import { ownerScopeOf } from "../plugin/owner-scope.ts";
import { UnknownFormat } from "../stream/format.ts";
import { SharedFileDamaged } from "../stream/storage-error.ts";
import { sessionStream, type Transcript } from "../stream/transcript.ts";
import { findEarlierRemovals } from "../system/removal-history.ts";
import {
  lastRemoval,
  type Removal,
  type RemovalEnd,
  type RemovedSession,
  recordRemoval,
  removedBy,
} from "../system/removals.ts";
import { listSummaries } from "./listing.ts";
import { emptySession } from "./load.ts";
import { findLostSubAgents } from "./lost-work.ts";
import { hasWorkAhead } from "./phase.ts";
import type { SessionState } from "./state.ts";
import { statusOf } from "./summary.ts";
import { listSubAgents } from "./tree.ts";

export type RemovalRequest = {
  sessions: string[];
  /** The id of the call that asked, which may be sent again. */
  request?: string;
  /** Removes a session even if it is damaged, or has work or a timer ahead. */
  force?: boolean;
  /**
   * Removes only sessions that have been at rest since before this time, as have their sub-agents.
   * Any other is left out, and is no error.
   */
  idleBefore?: number;
  /** Begins the erasure of the sessions, and of any that had their ids and were removed earlier. */
  erase?: boolean;
  /** Takes every session of this owner in place of `sessions`, and begins the erasure of the owner. */
  owner?: string;
};

/** The statuses of a session that waits for nothing. It may still have a timer. */
export const restingStatuses: SessionStatus["state"][] = ["idle", "done", "failed", "cancelled"];

const sessionsPerYield = 32;
/** One entry lists all of an owner's sessions, so that a kill cannot leave some out. */
const maxSessionsOfOwner = 20_000;

type ListedSession = RemovedSession & { state: SessionState };

/** Returns a session and its sub-agents, the deepest first. Throws unless they may be removed. */
export async function listRemovable(
  transcript: Transcript,
  session: string,
  force: boolean,
): Promise<RemovedSession[]> {
  return withoutStates(await listTree(transcript, session, force));
}

async function listTree(
  transcript: Transcript,
  session: string,
  force: boolean,
  mayGoAlone = false,
): Promise<ListedSession[]> {
  const refuse = (why: string): never => {
    throw new LogosError("bad_usage", `Session "${session}" was not removed: ${why}`);
  };
  const gather = async (name: string, parent?: string): Promise<ListedSession[]> => {
    const { state, damage } = await loadUpToDamage(transcript, name);
    if (damage instanceof SharedFileDamaged) refuse(`${damage.message} Repair it first.`);
    if (damage && !force) refuse(`${damage.message} To remove it all the same, add --force.`);
    const owner = state.parent?.session;
    // An imported copy lists its original's sub-agents, and any session may have taken such a name.
    if (parent && state.position > 1 && owner !== parent && !(damage && !owner)) return [];
    // A sub-agent cannot go alone. Its parent would start it again, or could not undo what it did.
    if (!parent && owner && !mayGoAlone && (await transcript.has(sessionStream(owner))))
      refuse(`it is a sub-agent of "${owner}", and is removed with that.`);
    if (hasWorkAhead(state) && !force) {
      refuse(`it has work or a timer ahead. Run \`logos cancel ${name}\` first, or add --force.`);
    }
    const sessions: ListedSession[] = [];
    const known = await listSubAgents(transcript, state);
    const wasImported = state.ids.length > 1;
    const lost = wasImported ? await findLostSubAgents(transcript, name, state.ids, known) : [];
    for (const child of [...known, ...lost.map((each) => each.session)])
      sessions.push(...(await gather(child, name)));
    return [...sessions, { name, ids: state.ids, state }];
  };
  return gather(session);
}

function withoutStates(sessions: ListedSession[]): RemovedSession[] {
  return sessions.map(({ name, ids, state: { profile } }) => ({
    name,
    ids,
    ...(profile.owner !== undefined && { ownerScope: ownerScopeOf(profile.owner) }),
  }));
}

/** Returns each session of an owner with its sub-agents. Throws unless all may be removed. */
async function listOwned(
  transcript: Transcript,
  owner: string,
  force: boolean,
): Promise<RemovedSession[][]> {
  const limit = maxSessionsOfOwner + 1;
  const owned = await listSummaries(transcript, { order: "oldest", owner, limit });
  if (owned.length > maxSessionsOfOwner) {
    const why = `The owner has more than ${maxSessionsOfOwner} sessions, which is the most for one erasure.`;
    throw new LogosError("too_large", `${why} Erase some of them by their ids first.`);
  }
  const trees: RemovedSession[][] = [];
  const listed = new Set<string>();
  // A copy of a sub-agent names a parent that does not list it, so it is taken alone, after the rest.
  for (const { id } of owned.toSorted((a, b) => Number(!!a.parent) - Number(!!b.parent))) {
    if (listed.has(id)) continue;
    const tree = withoutStates(await listTree(transcript, id, force, true));
    trees.push(tree.filter(({ name }) => !listed.has(name)));
    for (const { name } of tree) listed.add(name);
    if (trees.length % sessionsPerYield === 0) await yieldToEventLoop();
  }
  return trees;
}

/** Returns a session and its sub-agents if all have been at rest since before a time, or else none. */
async function listExpired(
  transcript: Transcript,
  session: string,
  before: number,
): Promise<RemovedSession[]> {
  const tree = await listTree(transcript, session, false).catch((error) => {
    // The session is refused, or is in a later format.
    if (hasCode(error, "bad_usage", "bad_transcript")) return [];
    throw error;
  });
  const hasExpired = ({ state }: ListedSession): boolean =>
    state.activeAt < before &&
    restingStatuses.includes(statusOf(state).state) &&
    // The timer of a copy does not fire by itself, but someone may yet resume the copy.
    !nextTimer(state.chart);
  const exists = tree.at(-1)?.ids.length !== 0;
  return exists && tree.every(hasExpired) ? withoutStates(tree) : [];
}

/**
 * Decides what a request removes, from how the sessions stand now. With `idleBefore`, a session
 * that `isInUse` is left out too.
 */
export async function planRemoval(
  transcript: Transcript,
  { sessions: names, request, force = false, idleBefore, owner }: RemovalRequest,
  isInUse: (session: string) => boolean = () => false,
): Promise<Removal> {
  let trees = owner === undefined ? [] : await listOwned(transcript, owner, force);
  for (const name of new Set(names)) {
    const listing =
      idleBefore === undefined
        ? listRemovable(transcript, name, force)
        : listExpired(transcript, name, idleBefore);
    trees.push(await listing);
    if (trees.length % sessionsPerYield === 0) await yieldToEventLoop();
  }
  if (idleBefore !== undefined)
    trees = trees.filter((tree) => !tree.some(({ name }) => isInUse(name)));
  const roots = trees.flatMap((tree) => tree.at(-1)?.name ?? []);
  const sessions = trees.flat();
  return { type: "removed", request, sessions, ...(roots.length > 1 && { roots }), owner };
}

/** Removes sessions while Logos is down, and returns the ids of all the sessions removed. */
export async function removeSessions(
  transcript: Transcript,
  request: RemovalRequest,
): Promise<string[]> {
  await finishRemoval(transcript);
  const removal = await planRemoval(transcript, request);
  await executeRemoval(transcript, removal, request.erase);
  return removal.sessions.map(({ name }) => name);
}

export function removeSession(
  transcript: Transcript,
  session: string,
  force: boolean,
): Promise<string[]> {
  return removeSessions(transcript, { sessions: [session], force });
}

/** Records a removal and deletes its sessions. None may have a process, and no removal may be unfinished. */
export async function executeRemoval(
  transcript: Transcript,
  removal: Removal,
  erase = false,
): Promise<void> {
  const { sessions, roots = [], owner } = removal;
  if (sessions.length === 0 && owner === undefined) return;
  // The earlier removals are read only now, since one may have been made while this one waited.
  const names = sessions.map(({ name }) => name);
  // An owner's are found by the owner, because another owner may once have used the same ids.
  const sought = owner === undefined ? names : [ownerScopeOf(owner)];
  const earlier = erase && (await findEarlierRemovals(transcript, sought, undefined));
  const toErase = earlier ? [...earlier.sessions, ...removedBy(removal)] : undefined;
  // On a full disk the record has to wait until the transcripts have made room for it. An erasure
  // cannot wait, because a kill in between would lose the ids by which it finds the sessions' calls.
  const recorded = await recordRemoval(transcript, removal, toErase).then(
    () => true,
    (error) => (hasCode(error, "storage_failed") && !erase ? false : Promise.reject(error)),
  );
  const name = `"${sessions.at(-1)?.name}"${roots.length > 1 ? ` (one of ${roots.length})` : ""}`;
  let progress = recorded
    ? `The removal of ${name} is recorded, and the next \`rm\` or start will finish it.`
    : `Session ${name} may be partly removed. Remove it again.`;
  try {
    if (names.length > 0) await transcript.remove(...names.map(sessionStream));
    progress = `Session ${name} was removed, but plugins may keep their state for it.`;
    if (!recorded) await recordRemoval(transcript, removal);
  } catch (cause) {
    const code = cause instanceof LogosError ? cause.code : "storage_failed";
    throw new LogosError(code, `${progress} ${messageOf(cause)}`, { cause });
  }
  await recordRemovalEnd(transcript, removal);
}

/** Deletes whatever the last removal left, and returns the entry that ended that removal. */
export async function finishRemoval(transcript: Transcript): Promise<RemovalEnd | undefined> {
  const last = await lastRemoval(transcript);
  if (last?.type !== "removed") return last;
  const left: string[] = [];
  for (const { name, ids } of last.sessions) {
    const { state } = await loadUpToDamage(transcript, name);
    // A session that has since been made or imported under this name has another unique id.
    if (state.id === (ids.at(-1) ?? "")) left.push(name);
  }
  if (left.length > 0) await transcript.remove(...left.map(sessionStream));
  return recordRemovalEnd(transcript, last);
}

async function recordRemovalEnd(
  transcript: Transcript,
  { request, sessions }: Removal,
): Promise<RemovalEnd> {
  const end: RemovalEnd = { type: "deleted", request, names: sessions.map(({ name }) => name) };
  // The sessions are gone whether or not this is recorded, and `finishRemoval` tries it again.
  await recordRemoval(transcript, end).catch((error) => {
    if (!hasCode(error, "storage_failed")) throw error;
  });
  return end;
}

async function loadUpToDamage(
  transcript: Transcript,
  name: string,
): Promise<{ state: SessionState; damage?: LogosError }> {
  const state = emptySession(name);
  try {
    return { state: await state.replay(transcript) };
  } catch (error) {
    if (!hasCode(error, "bad_transcript") || error instanceof UnknownFormat) throw error;
    return { state, damage: error };
  }
}
