// Lists the calls whose outcomes are unknown, and sends a person's word on one to the session that made it.
import type { SessionArgs } from "../../../actors/harness/requests.ts";
import { LogosError } from "../../../protocol/errors.ts";
import { toJson } from "../../../protocol/json.ts";
import type { SessionState } from "../../../store/session/state.ts";
import { SessionTree } from "../../../store/session/tree.ts";
import type { SettleOptions, UnsettledCall } from "../../api/types.ts";
import type { Client } from "../client.ts";
import { checkDecider, userName } from "./approvals.ts";

/** `sessions` are a session and then its sub-agents. The arguments are those that the tool was given. */
export function unsettledIn(sessions: SessionState[]): UnsettledCall[] {
  return sessions.flatMap((state, nth) =>
    state.calls.unknown.unsettled
      .filter(({ call }) => !state.isCallBeforeFork(call.call))
      .map(({ call: { seq, name, args, call }, error }) => ({
        seq,
        tool: name,
        args: state.calls.gates.of(call)?.args ?? args,
        key: call,
        reason: error.message.replace(/ The call may or may not.*/s, ""),
        ...(nth > 0 && { session: state.stream.name }),
      })),
  );
}

export async function sendSettlement(
  client: Client,
  id: string,
  options: SettleOptions,
): Promise<void> {
  const { happened, result, seq, session, by = userName() } = options;
  if (typeof happened !== "boolean") refuse('settle() needs "happened", as true or false.');
  if (result !== undefined && !happened) refuse("A call that did not happen has no result.");
  checkDecider(by);
  const all = unsettledIn(await new SessionTree(client.transcript, id).read());
  const [chosen, other] = all.filter(
    (call) =>
      call.seq === (seq ?? call.seq) && (session === undefined || session === (call.session ?? id)),
  );
  if (!chosen || other) {
    const choices = all.map(
      (call) => `${call.seq} (${call.tool}${call.session ? ` in "${call.session}"` : ""})`,
    );
    refuse(
      all.length > 0
        ? `Say which call: ${choices.join(", ")}.`
        : `Session "${id}" has no call that waits to be settled.`,
    );
  }
  const args = toJson(
    { op: "settle", call: chosen.key, happened, result, by },
    "The settlement",
  ) as SessionArgs;
  await client.askSession(chosen.session ?? id, args);
}

function refuse(message: string): never {
  throw new LogosError("bad_usage", message);
}
