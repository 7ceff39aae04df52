// The part of `SessionCalls` that knows what stands between a recorded tool call and its being made: the
// verdict of hooks, and a person's approval. A call that needs neither has no gate.
import type { Json } from "../../protocol/json.ts";
import type { Entry } from "../stream/transcript.ts";
import type { ApprovalTerms, DecisionEntry, ToolCall, VerdictEntry } from "./entries.ts";

/** The entry that let a call go. A harness with its `epoch` may have sent the call. */
export type Clearance = Pick<Entry, "seq" | "epoch">;

export type Gate = ApprovalTerms & {
  /** The hooks are to be asked, a person is to decide, or the call is denied or may be made. */
  stage: "check" | "approval" | "denied" | "clear";
  /** How many verdicts the call has had. One whose arguments a person has changed gets a second. */
  verdicts: number;
  /** The arguments, if a hook or a person has changed them. */
  args?: Json;
  /** The arguments that a person gave in place of the call's. */
  edited?: Json;
  approved?: true;
  /** Why a hook has denied the call. */
  deny?: string;
  clearance?: Clearance;
};

/** A call that awaits a decision, with the arguments that it would be made with. */
export type AwaitingCall = Entry<ToolCall> & ApprovalTerms;

export function gateFor(call: Entry<ToolCall>): Gate | undefined {
  const { checked, approved } = call;
  if (checked) return { stage: "check", verdicts: 0, ...(approved && { approved }) };
  if (approved) return { stage: "clear", verdicts: 0, approved, clearance: clearanceBy(call) };
  return "route" in call && call.route.approval ? { stage: "approval", verdicts: 0 } : undefined;
}

export function afterVerdict(
  gate: Gate,
  entry: Entry<VerdictEntry & { hook: "beforeTool" }>,
): Gate {
  const { deny, args, asks } = entry;
  const next = { ...gate, verdicts: gate.verdicts + 1, ...(args !== undefined && { args }) };
  if (deny !== undefined) return { ...next, stage: "denied", deny };
  if (asks) return { ...next, ...asks, stage: "approval" };
  return { ...next, stage: "clear", clearance: clearanceBy(entry) };
}

/** Hooks have not seen arguments that a person has changed, so they are asked again. */
export function afterDecision(gate: Gate, entry: Entry<DecisionEntry>): Gate {
  const { approved, args } = entry;
  if (!approved) return { ...gate, stage: "denied" };
  const next = { ...gate, approved, ...(args && { args, edited: args }) };
  if (args && gate.verdicts > 0) return { ...next, stage: "check" };
  return { ...next, stage: "clear", clearance: clearanceBy(entry) };
}

export function awaitingCall(call: Entry<ToolCall>, gate: Gate | undefined): AwaitingCall {
  const { args = call.args, reason, expiresAt } = gate ?? {};
  return { ...call, args, ...(reason && { reason }), ...(expiresAt && { expiresAt }) };
}

function clearanceBy({ seq, epoch }: Clearance): Clearance {
  return { seq, epoch };
}
