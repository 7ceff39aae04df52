// Records decisions on calls that await approval: a person's, or a denial because time ran out or the
// work was cancelled. An open call's own step acts on its decision. A deferred call has no step any
// more, so the model is told in a prompt, and the turn that this begins makes the approved calls.

import type { Failure } from "../../../protocol/errors.ts";
import type { JsonObject } from "../../../protocol/json.ts";
import { truncate } from "../../../protocol/text/truncate.ts";
import { editsTo } from "../../../store/session/calls/gates.ts";
import type { Decision, DecisionEntry } from "../../../store/session/calls/verdicts.ts";
import type { SessionState } from "../../../store/session/state.ts";
import type { SessionBatch } from "../session-writer.ts";

type Outcome = Decision & Pick<DecisionEntry, "lapsed">;

const quotedArgsChars = 500;

/** Every one of `calls` must await a decision. */
export function recordDecision(
  state: SessionState,
  request: string,
  calls: string[],
  decision: Outcome,
  batch: SessionBatch,
): void {
  const deferred = calls.flatMap((call) => state.calls.gates.deferred.get(call) ?? []);
  const open = calls.filter((call) => !state.calls.gates.deferred.get(call));
  for (const call of open) batch.add({ type: "approval.decision", call, request, ...decision });
  for (const { call } of deferred)
    batch.add({ type: "approval.decision", call, request: batch.nextCallId(), ...decision });
  if (deferred.length === 0 || decision.lapsed === "withdrawn") return;

  // The model is shown its own arguments, and not what a hook has made of them.
  const lines = deferred.map(({ name, given }) => {
    const call = `${name} ${truncate(JSON.stringify(given), quotedArgsChars)}`;
    if (!decision.approved) return `[Logos] ${denialOf(call, decision).message}`;
    return `[Logos] Your call to ${call} has been approved${decision.args ? ", with other arguments" : ""}.`;
  });
  const decided = (decision.approved ? deferred : []).map(({ call, name, args, given, agent }) => ({
    name,
    args: { ...(given as JsonObject), ...(decision.args && editsTo(args, decision.args)) },
    grant: { call, args: decision.args ?? args, agent },
  }));
  batch.add({
    type: "prompt.queued",
    request: open.length > 0 ? batch.nextCallId() : request,
    text: lines.join("\n"),
    decided,
  });
}

export function expireApprovals(state: SessionState, now: number, batch: SessionBatch): void {
  const expired = state.calls.gates.awaitingDecision.filter(
    ({ expiresAt = Infinity }) => expiresAt < now,
  );
  if (expired.length === 0) return;
  // The suffix keeps this id apart from those of the entries that it adds.
  const request = `${batch.nextCallId()}/expired`;
  recordDecision(
    state,
    request,
    expired.map(({ call }) => call),
    { approved: false, lapsed: "expired" },
    batch,
  );
}

/** Ends the deferred calls that were made after position `after`. Returns whether there were any. */
export function withdrawDeferred(state: SessionState, after: number, batch: SessionBatch): boolean {
  const calls = state.calls.gates.undecided.filter(({ seq }) => seq > after);
  recordDecision(
    state,
    "",
    calls.map(({ call }) => call),
    { approved: false, lapsed: "withdrawn" },
    batch,
  );
  return calls.length > 0;
}

/** The model reads this error. */
export function denialOf(tool: string, { reason, lapsed }: Outcome): Failure {
  if (lapsed)
    return {
      code: "denied",
      message: `Nobody approved this call to ${tool} in time, so it did not run.`,
    };
  const why = reason ? ` Their reason: ${reason}` : "";
  return {
    code: "denied",
    message: `The user denied this call to ${tool}, so it did not run.${why}`,
  };
}
