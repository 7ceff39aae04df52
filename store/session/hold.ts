// Says which entries put a session on hold, and which lift that, for `SessionState`.
import type { SessionEntry } from "./entries.ts";

/**
 * Why a session is on hold. `misfit` means that its chart could not be migrated, and `restored`
 * that it came from a backup, in which case even an unfinished undo waits.
 */
export type Hold = { reason: string; misfit?: true; restored?: true };

/** The part of `SessionState` that a hold depends on. */
interface Work {
  held: Hold | undefined;
  dormant: boolean;
  openTurn: object | undefined;
  isUndoing: boolean;
  queue: { size: number };
  dueAt: number | undefined;
  calls: { gates: { deferred: { size: number } } };
}

/** `state` has taken the entry into its turns and calls already. */
export function holdAfter(state: Work, entry: SessionEntry): Hold | undefined {
  const { held } = state;
  switch (entry.type) {
    case "resumed":
    case "forked":
      return undefined;
    case "held":
      return { reason: entry.reason, misfit: entry.misfit };
    case "step":
      return held?.misfit ? undefined : held;
    case "turn.end":
      return held?.misfit || (held?.restored && hasWorkDueBy(state, entry.at)) ? held : undefined;
    case "undo.begin":
      return held?.restored ? undefined : held;
    case "cancel.seen":
      return held?.restored && !hasWorkDueBy(state, entry.at) ? undefined : held;
    case "imported": {
      if (!entry.restored)
        return state.openTurn
          ? { reason: "it was imported, and its mirror may have lagged" }
          : held;
      const reason = "it was restored from a copy, and its log lacks whatever it did after that";
      return !state.dormant && hasWorkDueBy(state, entry.at) ? { reason, restored: true } : held;
    }
    default:
      return held;
  }
}

function hasWorkDueBy(
  { dueAt = Infinity, openTurn, isUndoing, queue, calls }: Work,
  time: number,
): boolean {
  return (
    !!openTurn || isUndoing || queue.size > 0 || calls.gates.deferred.size > 0 || dueAt <= time
  );
}
