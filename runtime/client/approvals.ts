import { LogosError } from "../../protocol/errors.ts";
import { sendableTo } from "../../store/chart/persisted-chart.ts";
import type { ToolCall } from "../../store/session/entries.ts";
import type { SessionFold } from "../../store/session/state.ts";
import type { Entry } from "../../store/stream/transcript.ts";
import type { DecisionOptions, PendingCall } from "../api/types.ts";

export type Withheld = Entry<ToolCall>;

/** A session, then the sub-agents that it waits for. */
type Family = [SessionFold, ...SessionFold[]];

function withheldIn(fold: SessionFold): Withheld[] {
  return fold.calls.pending.filter(({ call }) => !fold.inherits(call));
}

export function pendingIn(family: Family): PendingCall[] {
  return family.flatMap((fold, i) =>
    withheldIn(fold).map(({ seq, name, args }) => ({
      seq,
      tool: name,
      args,
      ...(i > 0 && { session: fold.stream.name }),
    })),
  );
}

/** The calls that a decision is about, by their session. */
export function choose(
  family: Family,
  seq: DecisionOptions["seq"],
  session: string | undefined,
): Map<string, Withheld[]> {
  const chosen = new Map<string, Withheld[]>();
  for (const fold of family) {
    const { name } = fold.stream;
    const calls = withheldIn(fold).filter((call) => [undefined, "all", call.seq].includes(seq));
    if (calls.length > 0 && name === (session ?? name)) chosen.set(name, calls);
  }
  const { length } = [...chosen.values()].flat();
  if (length === 1 || (length > 1 && seq === "all")) return chosen;
  const choices = pendingIn(family)
    .map((call) => `${call.seq} (${call.tool}${call.session ? ` in "${call.session}"` : ""})`)
    .join(", ");
  const { stream, chart } = family[0];
  const whose = family.length > 1 ? " A sub-agent's id can take the place of its parent's." : "";
  const events = sendableTo(chart);
  const instead =
    events.length > 0 ? ` Its chart takes \`logos send ${stream.name} ${events.join("|")}\`.` : "";
  const message = choices
    ? `Say which call: ${choices}, or all.${whose}`
    : `Session "${stream.name}" has no call that waits for approval.${instead}`;
  throw new LogosError("bad_usage", message);
}
