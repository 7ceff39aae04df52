// The part of `SessionCalls` that knows what stands between a recorded tool call and its being made: the
// verdict of hooks, and a person's approval. A call that needs neither has no gate.

import { isDeepStrictEqual } from "node:util";
import type { Json, JsonObject } from "../../../protocol/json.ts";
import type { Assert } from "../../stream/stream-state.ts";
import type { Entry } from "../../stream/transcript.ts";
import type { ApprovedCall, ToolCall } from "../entries.ts";
import type { ApprovalRequest, ApprovalTerms, DecisionEntry, VerdictEntry } from "./verdicts.ts";

/** The entry that let a call go. A harness with its `epoch` may have sent the call. */
export type Clearance = Pick<Entry, "seq" | "epoch">;

export type Gate = ApprovalTerms & {
  /** The hooks are to be asked, a person is to decide now or later, or the call is denied or may be made. */
  stage: "check" | "approval" | "deferred" | "denied" | "clear";
  /** How many verdicts the call has had. One that a person has approved gets a second. */
  verdicts: number;
  /** The arguments, if a hook or a person has changed them. */
  args?: Json;
  /** The arguments that a person has changed. Those that were left out are null. */
  edited?: JsonObject;
  approved?: true;
  /** Why a hook has denied the call. */
  deny?: string;
  clearance?: Clearance;
};

/** A call that awaits a decision, with the arguments that it would be made with. */
export type AwaitingCall = Entry<ToolCall> & ApprovalTerms;

/** `given` are the model's own arguments. A call that is `granted` has been approved, and not yet made. */
export type DeferredCall = AwaitingCall & { given: Json; agent?: string; granted?: true };

export interface SavedGates {
  byCall: [string, Gate][];
  requests: [string, Request][];
  deferred: [string, DeferredCall][];
}

/** An open call that a person has been asked about. */
type Request = { call: Entry<ToolCall>; decision?: Entry<DecisionEntry> };

type GateEntry = Entry<(VerdictEntry & { hook: "beforeTool" }) | ApprovalRequest | DecisionEntry>;

export class CallGates {
  /** The calls that have yet to be made or denied, though the model has had their results and has gone on. */
  deferred = new Map<string, DeferredCall>();
  #byCall = new Map<string, Gate>();
  #requests = new Map<string, Request>();
  readonly #assert: Assert;

  constructor(assert: Assert) {
    this.#assert = assert;
  }

  /** The open calls that await approval, oldest first. */
  get pendingApproval(): AwaitingCall[] {
    const undecided = [...this.#requests.values()].filter(({ decision }) => !decision);
    return undecided.map(({ call }) => awaitingCall(call, this.of(call.call)));
  }

  /** The deferred calls that await a decision. */
  get undecided(): DeferredCall[] {
    return [...this.deferred.values()].filter(({ granted }) => !granted);
  }

  /** Every call that a person can approve or deny now. */
  get awaitingDecision(): AwaitingCall[] {
    return [...this.undecided, ...this.pendingApproval];
  }

  /** When the next of those is denied for want of a decision. */
  get nextExpiry(): number | undefined {
    const times = this.awaitingDecision.flatMap(({ expiresAt }) => expiresAt ?? []);
    return times.length > 0 ? Math.min(...times) : undefined;
  }

  of(call: string): Gate | undefined {
    return this.#byCall.get(call);
  }

  /** Whether this call is open, and a person has been asked about it and has not decided. */
  awaitsApproval(call: string): boolean {
    return this.#requests.has(call) && !this.decisionOn(call);
  }

  decisionOn(call: string): Entry<DecisionEntry> | undefined {
    return this.#requests.get(call)?.decision;
  }

  /** Returns the entry that let this call go, or undefined if it may not go yet. */
  clearanceOf(call: Entry<ToolCall>): Clearance | undefined {
    const gate = this.of(call.call);
    return gate ? gate.clearance : call;
  }

  save(): SavedGates {
    return {
      byCall: [...this.#byCall],
      requests: [...this.#requests],
      deferred: [...this.deferred],
    };
  }

  restore({ byCall, requests, deferred }: SavedGates): void {
    [this.#byCall, this.#requests, this.deferred] = [
      new Map(byCall),
      new Map(requests),
      new Map(deferred),
    ];
  }

  begin(call: Entry<ToolCall>): void {
    const gate = gateFor(call);
    if (gate) this.#byCall.set(call.call, gate);
  }

  apply(entry: GateEntry, call: Entry<ToolCall>): void {
    const id = call.call;
    const gate = this.of(id) ?? { stage: "approval", verdicts: 0 };
    if (entry.type === "verdict") {
      this.#assert("I1", gate.stage === "check", "the call awaits no verdict");
      this.#byCall.set(id, afterVerdict(gate, entry));
    } else if (entry.type === "approval.request") {
      const { reason, expiresAt, deferred, agent } = entry;
      this.#byCall.set(id, {
        ...gate,
        reason,
        expiresAt,
        stage: deferred ? "deferred" : gate.stage,
      });
      if (deferred)
        this.deferred.set(id, { ...awaitingCall(call, this.of(id)), given: call.args, agent });
      else this.#requests.set(id, { call });
    } else {
      this.#assert("I1", this.awaitsApproval(id), "no call awaits a decision");
      this.#requests.set(id, { call, decision: entry });
      this.#byCall.set(id, afterDecision({ args: call.args, ...gate }, entry));
    }
  }

  /** Forgets a call that has its result, and returns its gate. */
  end(call: string): Gate | undefined {
    const gate = this.of(call);
    this.#byCall.delete(call);
    this.#requests.delete(call);
    return gate;
  }

  /** Applies a decision if it is on a deferred call, and returns that call. */
  decideDeferred({ call, approved }: DecisionEntry): DeferredCall | undefined {
    const deferred = this.deferred.get(call);
    if (deferred && approved) this.deferred.set(call, { ...deferred, granted: true });
    else this.deferred.delete(call);
    return deferred;
  }

  /** Makes approved calls await a decision again, because the turn that was to make them will not. */
  reopen(calls: ApprovedCall[]): void {
    for (const { grant } of calls) {
      const { granted, ...deferred } = this.deferred.get(grant.call) ?? {};
      if (granted) this.deferred.set(grant.call, deferred as DeferredCall);
    }
  }
}

export function gateFor(call: Entry<ToolCall>): Gate | undefined {
  const { checked, grant } = call;
  const granted = grant && { approved: true as const, args: grant.args };
  if (checked) return { stage: "check", verdicts: 0, ...granted };
  if (granted) return { stage: "clear", verdicts: 0, ...granted, clearance: clearanceBy(call) };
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

export function afterDecision(gate: Gate, entry: Entry<DecisionEntry>): Gate {
  const { approved, args, checked } = entry;
  if (!approved) return { ...gate, stage: "denied" };
  const next = {
    ...gate,
    approved,
    ...(args && { args, edited: editsTo(gate.args ?? {}, args) }),
  };
  if (checked) return { ...next, stage: "check" };
  return { ...next, stage: "clear", clearance: clearanceBy(entry) };
}

/** The model is told only of these, since the other arguments may hold what a hook has put there. */
export function editsTo(shown: Json, edited: JsonObject): JsonObject {
  const before = new Map(Object.entries(shown as JsonObject));
  const leftOut = [...before.keys()]
    .filter((key) => !Object.hasOwn(edited, key))
    .map((key) => [key, null]);
  const changed = Object.entries(edited).filter(
    ([key, value]) => !isDeepStrictEqual(value, before.get(key)),
  );
  return Object.fromEntries([...changed, ...leftOut]);
}

function awaitingCall(call: Entry<ToolCall>, gate: Gate | undefined): AwaitingCall {
  const { args = call.args, reason, expiresAt } = gate ?? {};
  return { ...call, args, ...(reason && { reason }), ...(expiresAt && { expiresAt }) };
}

function clearanceBy({ seq, epoch }: Clearance): Clearance {
  return { seq, epoch };
}
