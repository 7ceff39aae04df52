// Erases sessions or an owner, for `logos erase`. An erasure begins as a removal, whose commit also lists the
// sessions as unfinished. `finishErasure` then takes them out of every other place, and drops that
// list last. Each step can be made again, so whoever finds the list after a kill starts over.

import { hasCode, LogosError, messageOf, prefixed } from "../../protocol/errors.ts";
import { checkOwner, checkSessionId } from "../../protocol/names.ts";
import { type PluginEntry, withKept } from "../../store/plugin/entries.ts";
import { ErasedSessions } from "../../store/plugin/erased-sessions.ts";
import { isOwnerScope, ownerScopeOf } from "../../store/plugin/owner-scope.ts";
import { listSummaries } from "../../store/session/listing.ts";
import { readPages } from "../../store/stream/read.ts";
import {
  describeStream,
  type Stream,
  sessionStream,
  type Transcript,
} from "../../store/stream/transcript.ts";
import { endErasure, findEarlierRemovals } from "../../store/system/removal-history.ts";
import {
  type ErasureRecord,
  erasedOwner,
  keyOf,
  lastErasure,
  nameTestOf,
  saveErasure,
  sessionNamesOf,
} from "../../store/system/removals.ts";
import { readSchedules, scheduleStream } from "../../store/system/schedules.ts";
import type { ErasureReport } from "./erasure-report.ts";
import { dropNotices } from "./home-files.ts";
import { type ForgettingSystem, streamsOf } from "./system.ts";
import { findUnreached, unreachedInPlugin } from "./unreached.ts";

/**
 * Names either `sessions` or an `owner`. `request` is an id by which the same request is recognised
 * if it is made again.
 */
export type ErasureRequest = {
  sessions?: string[];
  owner?: string;
  force?: boolean;
  request?: string;
};

const maxSessions = 1000;

/**
 * `finished` are the names that `finishErasure` last returned. If it has finished this same request,
 * the home no longer has them.
 */
export async function eraseSessions(
  system: ForgettingSystem,
  request: ErasureRequest,
  finished: string[] = [],
): Promise<ErasureReport> {
  const { owner } = request;
  const erased = await (owner === undefined
    ? removeNamed(system, request, finished)
    : removeOwned(system, { ...request, owner }, finished));
  await finishErasure(system, true);
  try {
    const { unreached = [] } = (await lastErasure(system.transcript)) ?? {};
    const elsewhere = await findUnreached(system, erased);
    return { erased: [...erased], unreached: [...unreached.map(unreachedInPlugin), ...elsewhere] };
  } catch (error) {
    throw prefixed("The session was removed and erased, but there is no report.", error);
  }
}

/**
 * Begins to erase sessions and their sub-agents, and any that had the same ids and were removed
 * earlier. Returns all their ids.
 */
async function removeNamed(
  system: ForgettingSystem,
  { sessions, force, request }: ErasureRequest,
  finished: string[],
): Promise<Set<string>> {
  const { transcript } = system;
  if (!Array.isArray(sessions) || sessions.length === 0 || sessions.length > maxSessions)
    throw new LogosError("bad_usage", `One erasure takes 1 to ${maxSessions} sessions.`);
  const earlier = await findEarlierRemovals(transcript, sessions.map(checkSessionId), request);
  const erased = new Set([...sessions, ...earlier.sessions.map(({ name }) => name)]);
  // A repeated request must not erase a new session that has taken one of the ids since.
  if (earlier.isRepeat)
    for (const name of finished.filter(nameTestOf(sessions.map((name) => ({ name, ids: [] })))))
      erased.add(name);
  else {
    const known = new Set(earlier.sessions.map(({ name }) => name));
    // Once retention has dropped the record of a removal, any id may have been a session's.
    for (const name of earlier.isShortened ? [] : sessions)
      if (!known.has(name)) await assertKnown(transcript, name);
    const removal = { sessions, force, request, erase: true };
    for (const name of await system.remove(removal)) erased.add(name);
  }
  return erased;
}

/** Begins to erase an owner, and returns the ids of all the sessions that the owner has had. */
async function removeOwned(
  system: ForgettingSystem,
  { owner, force, request }: ErasureRequest & { owner: string },
  finished: string[],
): Promise<Set<string>> {
  const scope = ownerScopeOf(checkOwner(owner));
  const earlier = await findEarlierRemovals(system.transcript, [scope], request);
  const erased = sessionNamesOf(earlier.sessions);
  // A repeated request must not erase what the owner has done since.
  if (earlier.isRepeat) {
    const names = finished.includes(scope) ? finished.filter((name) => !isOwnerScope(name)) : [];
    return new Set([...erased, ...names]);
  }
  if (erased.length === 0) await assertOwnerKnown(system.transcript, owner);
  const removed = await system.remove({ sessions: [], owner, force, request, erase: true });
  return new Set([...erased, ...removed]);
}

/**
 * Finishes the unfinished erasure, if there is one, and returns the names in it. If a
 * plugin fails, only the first try goes on to erase the rest. Each retry would otherwise delete the
 * logs again.
 */
export async function finishErasure(
  system: ForgettingSystem,
  isFirstTry = false,
): Promise<string[]> {
  const { transcript } = system;
  try {
    const erasure = await lastErasure(transcript);
    if (!erasure?.unfinished) return [];
    await addRacingRemovals(transcript, erasure);
    if (erasure.unfinished.length > 0) await eraseTraces(system, erasure, isFirstTry);
    await endErasure(transcript, erasure);
    return erasure.unfinished.map(({ name }) => name);
  } catch (error) {
    throw prefixed("The erasure has begun, and the next start or command will finish it.", error);
  }
}

/** An `rm` may have taken a session just before the erasure did, and only its record has the unique ids. */
async function addRacingRemovals(transcript: Transcript, erasure: ErasureRecord): Promise<void> {
  const { unfinished = [] } = erasure;
  const absent = unfinished.flatMap(({ name, ids }) => (ids.length === 0 ? [name] : []));
  if (absent.length === 0) return;
  const known = new Set(unfinished.map(keyOf));
  const { sessions } = await findEarlierRemovals(transcript, absent, undefined);
  const added = sessions.filter((session) => !known.has(keyOf(session)));
  if (added.length === 0) return;
  erasure.unfinished = [...unfinished, ...added];
  await saveErasure(transcript, erasure);
}

async function eraseTraces(
  system: ForgettingSystem,
  record: ErasureRecord,
  isFirstTry: boolean,
): Promise<void> {
  const { transcript, home } = system;
  const { id: erasure, unfinished: erase = [] } = record;
  await system.finishRemoval();
  const plugins = await streamsOf(transcript, "plugin");
  const { erased, failure } = await eraseFromPlugins(system, plugins, record);
  if (failure && !isFirstTry) throw failure;
  // The supervisor keeps its children's last output, which it would write to the events again.
  await system.cleanHomes({ erasure });
  const events = await streamsOf(transcript, "event");
  for (const stream of events) await system.forgetIn(stream, { erase });
  if (await transcript.has(scheduleStream)) {
    await system.forgetInSchedules(erase);
    erased.push(scheduleStream);
  }
  await transcript.scrub(...sessionNamesOf(erase).map(sessionStream), ...erased, ...events);
  // The steps above may have printed an id, or left a copy of a commit.
  await system.cleanHomes({ erasure });
  dropNotices(home, nameTestOf(erase));
  if (failure) throw failure;
}

/**
 * Tries every plugin, so that one damaged stream keeps nothing in the others. What they cannot erase
 * is added to `erasure`.
 */
async function eraseFromPlugins(
  system: ForgettingSystem,
  plugins: Stream[],
  erasure: ErasureRecord,
): Promise<{ erased: Stream[]; failure?: LogosError }> {
  const erased: Stream[] = [];
  const failures: LogosError[] = [];
  for (const stream of plugins) {
    const { name: plugin } = stream;
    try {
      const { unreached = [] } = await system.forgetIn(stream, { erase: erasure.unfinished });
      erased.push(stream);
      const known = erasure.unreached ?? [];
      const isNew = (kind: string): boolean =>
        kind !== "unsettled" && !known.some((each) => each.plugin === plugin && each.kind === kind);
      const added = unreached
        .filter(({ kind }) => isNew(kind))
        .map((each) => ({ plugin, ...each }));
      erasure.unreached = [...known, ...added];
      if (added.length > 0) await saveErasure(system.transcript, erasure);
      if (unreached.some(({ kind }) => kind === "unsettled")) {
        const advice = "Run the plugin, which rolls that call back.";
        throw new LogosError("conflict", `It needs the anchor of an interrupted call. ${advice}`);
      }
    } catch (error) {
      if (hasCode(error, "stopping")) throw error;
      failures.push(prefixed(`The ${describeStream(stream)} is not erased yet.`, error));
    }
  }
  const [first] = failures;
  const failure =
    first && new LogosError(first.code, failures.map(messageOf).join(" "), { cause: first });
  return { erased, failure };
}

/** Throws unless there is such a session, or a direct call to a plugin has named one. */
async function assertKnown(transcript: Transcript, name: string): Promise<void> {
  const unlessDamaged = (error: unknown): boolean => {
    if (hasCode(error, "bad_transcript")) return true;
    throw error;
  };
  if (await transcript.has(sessionStream(name)).catch(unlessDamaged)) return;
  const { unfinished } = (await lastErasure(transcript)) ?? {};
  // The last step of an erasure no longer knows its sessions.
  if (unfinished) return;
  for (const stream of await streamsOf(transcript, "plugin")) {
    for await (const page of readPages(transcript, stream))
      if (page.some((entry) => "session" in entry && entry.session === name)) return;
  }
  const message = `There is no session "${name}", and no trace of one. List them with \`logos sessions\`.`;
  throw new LogosError("unknown_session", message);
}

/** Throws unless the owner has a session or a schedule, or a plugin has a call or a state of the owner's. */
async function assertOwnerKnown(transcript: Transcript, owner: string): Promise<void> {
  if ((await listSummaries(transcript, { order: "oldest", owner, limit: 1 })).length > 0) return;
  if ((await lastErasure(transcript))?.unfinished) return;
  const { schedules } = await readSchedules(transcript);
  if ([...schedules.values()].some(({ definition }) => definition.profile.owner === owner)) return;
  const sought = new ErasedSessions([erasedOwner(owner)], []);
  for (const stream of await streamsOf(transcript, "plugin")) {
    for await (const page of readPages<PluginEntry>(transcript, stream))
      if (page.flatMap(withKept).some((entry) => sought.areMentionedIn(entry))) return;
  }
  const message =
    "That owner has no session, and has left no trace. `logos sessions` shows each session's owner.";
  throw new LogosError("unknown_session", message);
}
