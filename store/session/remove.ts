// Removes a session and its sub-agents. The removal is recorded first and the transcripts are deleted
// after, so one that a kill interrupts is finished by the next `rm` or the next start.

import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import { UnknownFormat } from "../stream/format.ts";
import { sessionStream, type Transcript } from "../stream/transcript.ts";
import {
  lastRemoval,
  type Removal,
  type RemovalEnd,
  type RemovedSession,
  recordRemoval,
} from "../system/removals.ts";
import { emptySession } from "./load.ts";
import { findLostSubAgents } from "./lost-work.ts";
import { hasWorkAhead } from "./phase.ts";
import type { SessionState } from "./state.ts";
import { listSubAgents } from "./tree.ts";

/** Returns a session and its sub-agents, the deepest first. Throws unless they may be removed. */
export async function listRemovable(
  transcript: Transcript,
  session: string,
  force: boolean,
): Promise<RemovedSession[]> {
  const refuse = (why: string): never => {
    throw new LogosError("bad_usage", `Session "${session}" was not removed: ${why}`);
  };
  const gather = async (name: string, parent?: string): Promise<RemovedSession[]> => {
    const { state, damage } = await loadUpToDamage(transcript, name);
    if (damage && !force) refuse(`${damage.message} To remove it all the same, add --force.`);
    const owner = state.parent?.session;
    // An imported copy lists its original's sub-agents, and any session may have taken such a name.
    if (parent && state.position > 1 && owner !== parent && !(damage && !owner)) return [];
    // A sub-agent cannot go alone. Its parent would start it again, or could not undo what it did.
    if (!parent && owner && (await transcript.has(sessionStream(owner))))
      refuse(`it is a sub-agent of "${owner}", and is removed with that.`);
    if (hasWorkAhead(state) && !force) {
      refuse(`it has work or a timer ahead. Run \`logos cancel ${name}\` first, or add --force.`);
    }
    const sessions: RemovedSession[] = [];
    const known = await listSubAgents(transcript, state);
    const wasImported = state.ids.length > 1;
    const lost = wasImported ? await findLostSubAgents(transcript, name, state.ids, known) : [];
    for (const child of [...known, ...lost.map((each) => each.session)])
      sessions.push(...(await gather(child, name)));
    return [...sessions, { name, ids: state.ids }];
  };
  return gather(session);
}

/** Removes a session while Logos is down, and returns the ids of all the sessions removed. */
export async function removeSession(
  transcript: Transcript,
  session: string,
  force: boolean,
): Promise<string[]> {
  await finishRemoval(transcript);
  const sessions = await listRemovable(transcript, session, force);
  await executeRemoval(transcript, { type: "removed", sessions });
  return sessions.map(({ name }) => name);
}

/** Records a removal and deletes its sessions. None may have a process, and no removal may be unfinished. */
export async function executeRemoval(transcript: Transcript, removal: Removal): Promise<void> {
  // On a full disk the record has to wait until the transcripts have made room for it.
  const recorded = await recordRemoval(transcript, removal).then(
    () => true,
    (error) => (hasCode(error, "storage_failed") ? false : Promise.reject(error)),
  );
  const name = removal.sessions.at(-1)?.name;
  let progress = recorded
    ? `The removal of "${name}" is recorded, and the next \`rm\` or start will finish it.`
    : `Session "${name}" may be partly removed. Remove it again.`;
  try {
    for (const each of removal.sessions) await transcript.remove(sessionStream(each.name));
    progress = `Session "${name}" was removed, but plugins may keep their state for it.`;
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
  for (const { name, ids } of last.sessions) {
    const { state } = await loadUpToDamage(transcript, name);
    // A session that has since been made or imported under this name has another unique id.
    if (state.id === ids.at(-1)) await transcript.remove(sessionStream(name));
  }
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
