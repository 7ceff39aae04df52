// Checks the options of an undo or a rewind, and makes the request that `ClientSession` sends.
import type { SessionArgs } from "../../actors/harness/requests.ts";
import { LogosError } from "../../protocol/errors.ts";
import { checkRequestKey } from "../../protocol/names.ts";
import { digestOfValue } from "../../store/session/conversation/context.ts";
import { loadSession } from "../../store/session/load.ts";
import { maxRewoundTurns } from "../../store/session/state.ts";
import { assertSessionExists } from "../../store/session/tree.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import type { RewindOptions, UndoOptions } from "../api/types.ts";
import { recordedUnder } from "./interrupted-request.ts";

/** `plan` is the digest of the dry run that the undo must match. */
type WithDigest<Options> = Omit<Options, "plan"> & { plan?: string };
export type UndoArgs = WithDigest<UndoOptions> & { to?: number };
export type RewindArgs = WithDigest<RewindOptions>;

export async function undoRequestOf(
  transcript: Transcript,
  session: string,
  { to = 0, ...options }: UndoArgs,
): Promise<SessionArgs> {
  await assertSessionExists(transcript, session);
  if (!Number.isSafeInteger(to) || to < 0)
    refuse('"to" must be a position in the log: a whole number from 0.');
  return requestOf(to, options, { to });
}

/** The turns are counted here, so that a request which is sent again cannot rewind any others. */
export async function rewindRequestOf(
  transcript: Transcript,
  session: string,
  { turns, before, force = false, ...options }: RewindArgs,
): Promise<SessionArgs> {
  await assertSessionExists(transcript, session);
  if (turns !== undefined && before !== undefined) refuse('Give "turns" or "before", not both.');
  const { key } = options;
  const earlier =
    key === undefined ? undefined : await recordedUnder(transcript, session, "undo", key);
  const to =
    earlier?.undo?.to ??
    firstRewound((await loadSession(transcript, session)).promptsAt, turns, before) - 1;
  const asked = before === undefined ? { turns: turns ?? 1, force } : { before, force };
  return { ...requestOf(to, options, asked), rewind: { force } };
}

/** Returns the position of the first prompt to take back. `promptsAt` has those that can be. */
function firstRewound(promptsAt: number[], turns = 1, before?: number): number {
  if (before !== undefined) {
    if (promptsAt.includes(before)) return before;
    const message = `None of the last ${maxRewoundTurns} turns begins at that position. It may have been rewound.`;
    throw new LogosError("conflict", message);
  }
  const first = Number.isSafeInteger(turns) && turns > 0 ? promptsAt.at(-turns) : undefined;
  if (first !== undefined) return first;
  if (promptsAt.length === 0) refuse("The session has no turn to rewind.");
  const most =
    promptsAt.length === maxRewoundTurns
      ? "the most that a rewind takes"
      : "the number that the session has";
  return refuse(`"turns" must be a whole number from 1 to ${promptsAt.length}, which is ${most}.`);
}

/** `asked` is what a later request with the same key must match. */
function requestOf(
  to: number,
  { dryRun = false, plan, key }: WithDigest<UndoOptions>,
  asked: object,
): SessionArgs & { op: "undo" } {
  const keyed = key !== undefined && { key: checkRequestKey(key), digest: digestOfValue(asked) };
  return { op: "undo", to, dryRun, ...(plan !== undefined && { plan }), ...keyed };
}

function refuse(message: string): never {
  throw new LogosError("bad_usage", message);
}
