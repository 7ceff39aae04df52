// What a turn's entries add up to. `SessionState` keeps its last turn current with `applyToTurn`, and
// `recallRequest` rebuilds an old turn with the same function.
import type { Failure } from "../../../protocol/errors.ts";
import type { Json } from "../../../protocol/json.ts";
import { type ModelReply, type SessionEntry, textOf } from "../entries.ts";
import { addUsage, noUsage, type Usage } from "../usage.ts";

export interface Turn {
  /** The id of the call that brought the turn's prompt or event. */
  request: string;
  /** The position of the entry that began the turn. */
  seq: number;
  ended: boolean;
  /** The chart has been sent `cancel`. */
  cancelled?: true;
  error?: Failure;
  /** The text of the last reply. A `quiet` reply counts only if the turn has had no other kind. */
  text: string;
  /** The turn has had a reply that was not `quiet`. */
  spoken?: true;
  finish?: ModelReply["finish"];
  /** The chart's output, if it reached a final state. */
  output?: Json;
  usage: Usage;
  /** The number of replies from the model, not counting summaries. */
  rounds: number;
}

export const turnCancelled: Failure = { code: "cancelled", message: "The turn was cancelled." };

export function newTurn(request: string, seq: number): Turn {
  return { request, seq, ended: false, text: "", usage: noUsage(), rounds: 0 };
}

/** Returns the turn of a prompt or an event that was dropped or withdrawn before it could begin one. */
export function refusedTurn(request: string, seq: number, error: Failure): Turn {
  return { ...newTurn(request, seq), ended: true, error };
}

/** Returns the tokens that an entry adds to its session's and its turn's. */
export function usageIn(entry: SessionEntry): Usage | undefined {
  switch (entry.type) {
    case "model.reply":
    case "model.error":
    case "agent.result":
    case "agent.stopped":
      return entry.usage;
    default:
      return undefined;
  }
}

/** Applies an entry to the last turn that began. `isSummary` says whether a model call asked for one. */
export function applyToTurn(
  turn: Turn,
  entry: SessionEntry,
  isSummary: (call: string) => boolean,
): void {
  const usage = usageIn(entry);
  if (usage) turn.usage = addUsage(turn.usage, usage);
  switch (entry.type) {
    case "cancel":
      turn.cancelled = true;
      break;
    case "reply":
      Object.assign(turn, { text: entry.text, spoken: true, finish: undefined });
      break;
    case "model.reply": {
      const { call, parts, finish, quiet } = entry;
      if (isSummary(call)) break;
      turn.rounds += 1;
      if (quiet && turn.spoken) break;
      Object.assign(turn, { text: textOf(parts), finish, spoken: quiet ? undefined : true });
      break;
    }
    case "turn.end":
      Object.assign(turn, { ended: true, error: entry.error, output: entry.output });
      break;
  }
}
