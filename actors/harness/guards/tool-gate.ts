// Takes a recorded tool call through `beforeTool` hooks and a person's approval, for `ToolStep`. Each
// verdict and each decision is committed before it is acted on, so a later harness asks nobody again.

import { isDeepStrictEqual } from "node:util";
import type { CancelToken } from "../../../protocol/async/cancel-token.ts";
import { askHooks, deniedByHook } from "../../../protocol/calls/ask-hooks.ts";
import type { Caller } from "../../../protocol/calls/caller.ts";
import type { Failure } from "../../../protocol/errors.ts";
import type { Verdict } from "../../../protocol/hooks.ts";
import type { Json } from "../../../protocol/json.ts";
import type { CallIdentity } from "../../../protocol/messages.ts";
import type { Route } from "../../../protocol/routing/catalog.ts";
import type { DeferredCall, Gate } from "../../../store/session/calls/gates.ts";
import type { ApprovalTerms } from "../../../store/session/calls/verdicts.ts";
import type { SessionBody, ToolCall, ToolDestination } from "../../../store/session/entries.ts";
import type { SessionState } from "../../../store/session/state.ts";
import type { Entry } from "../../../store/stream/transcript.ts";
import type { SessionBatch, SessionWriter } from "../session-writer.ts";
import { denialOf } from "./decisions.ts";
import type { UnknownOutcomeSetting } from "./settlements.ts";

/** The config's `approvals`. */
export type ApprovalSettings = { timeoutMs?: number; background?: boolean };

interface ToolGateDeps {
  writer: SessionWriter;
  caller: Caller;
  approvals?: ApprovalSettings;
  unknownOutcomes?: UnknownOutcomeSetting;
}

/** The call may be made with `args`, or else it ends with `error`. */
export type Passage = { args: Json; approved?: true } | { error: Failure };

const maxDeferred = 100;
const repeatReason = "An earlier call with the same arguments may have taken effect.";

export class ToolGate {
  readonly #deps: ToolGateDeps;

  constructor(deps: ToolGateDeps) {
    this.#deps = deps;
  }

  /** Whether a call that goes there needs a verdict first. */
  checks(call: Pick<ToolCall, "name" | "args">, destination: ToolDestination): boolean {
    if ("refusal" in destination || "search" in destination) return false;
    return (
      !!routeOf(destination)?.approvalBy ||
      this.#configAsks(call.name, destination) ||
      this.#repeatsUnknown(call) ||
      this.#deps.caller.catalog.hooks("beforeTool").length > 0
    );
  }

  /** Asks for approval in the batch that has made it due, unless the call is to be deferred. */
  requestIfDue(call: Entry<ToolCall>, batch: SessionBatch): void {
    const gate = this.#gateOf(call);
    if (gate?.stage === "approval" && !this.#defers(call)) batch.add(this.#requestFor(call, gate));
  }

  /** Resolves once the call may be made or must end, or to undefined once it has been abandoned. */
  async pass(call: Entry<ToolCall>, cancelToken: CancelToken): Promise<Passage | undefined> {
    const { writer } = this.#deps;
    const { open, gates } = writer.state.calls;
    while (open.has(call.call)) {
      const gate = this.#gateOf(call);
      if (!gate || gate.stage === "clear")
        return { args: gate?.args ?? call.args, approved: gate?.approved };
      if (gate.stage === "denied") {
        const decision = gates.decisionOn(call.call);
        const isByHook = gate.deny !== undefined || !decision;
        return {
          error: isByHook
            ? deniedByHook(call.name, gate.deny ?? "")
            : denialOf(call.name, decision),
        };
      }
      if (gate.stage === "deferred") return { error: waitsInBackground(call.name) };
      if (gate.stage === "check") await this.#check(call, gate, cancelToken);
      else if (gates.awaitsApproval(call.call))
        await writer.until(() => !gates.awaitsApproval(call.call));
      else if (!(await writer.commit((batch) => this.#ask(call, gate, batch))))
        return { error: waitsInBackground(call.name, "already ") };
    }
    return undefined;
  }

  async #check(call: Entry<ToolCall>, gate: Gate, cancelToken: CancelToken): Promise<void> {
    const { writer, caller } = this.#deps;
    const { state } = writer;
    const route = routeOf(call);
    const about = { id: call.call, session: state.stream.name, ...identityOf(call, state) };
    const question = { about, cancelToken, nth: gate.verdicts + 1 };
    const subject = { tool: call.name, args: gate.args ?? call.args, approved: !!gate.approved };
    const verdict = await askHooks(caller, {
      ...question,
      kind: "beforeTool",
      subject,
      isFinal: gate.approved,
    });
    const args = verdict.changes?.args;
    if (this.#repeatsUnknown(call))
      verdict.ask = [repeatReason, verdict.ask || []].flat().join(" ");
    let needsApproval =
      verdict.ask !== undefined || !!route?.approval || this.#configAsks(call.name, call);
    if (route?.approvalBy && !needsApproval && !gate.approved && verdict.deny === undefined) {
      const routes = caller.catalog
        .hooks("approval")
        .filter(({ node }) => node === route.approvalBy);
      const own = await askHooks(caller, {
        ...question,
        kind: "approval",
        routes,
        subject: { ...subject, ...verdict.changes },
      });
      verdict.rulings.push(...own.rulings);
      verdict.deny = own.deny;
      needsApproval = own.ask !== undefined;
    }
    const { rulings, deny } = verdict;
    await writer.commit((batch) => {
      if (!state.calls.open.has(call.call)) return;
      const asks =
        needsApproval && !gate.approved && deny === undefined
          ? this.#termsFor(call, verdict)
          : undefined;
      batch.add({
        type: "verdict",
        hook: "beforeTool",
        call: call.call,
        rulings,
        deny,
        args,
        asks,
      });
      this.requestIfDue(call, batch);
    });
  }

  #repeatsUnknown(call: Pick<ToolCall, "name" | "args">): boolean {
    const { writer, unknownOutcomes = "tell" } = this.#deps;
    return unknownOutcomes !== "tell" && writer.state.calls.unknown.isInDoubt(call);
  }

  /** Whether the config's `approval` names a handoff or a sub-agent, which has no route to say so. */
  #configAsks(name: string, destination: ToolDestination): boolean {
    return (
      !routeOf(destination) && this.#deps.caller.catalog.needsApproval({ name, effect: "read" })
    );
  }

  /** Only the model can be told to go on without a result, and only a session that a person talks to goes on. */
  #defers({ asked }: ToolCall): boolean {
    const { writer, approvals } = this.#deps;
    const { parent, calls } = writer.state;
    return (
      !!approvals?.background &&
      asked !== undefined &&
      !parent?.session &&
      calls.gates.deferred.size < maxDeferred
    );
  }

  /** Records the request for approval. Returns false if the same call is waiting in the background already. */
  #ask(call: Entry<ToolCall>, gate: Gate, batch: SessionBatch): boolean {
    const { calls, agent } = this.#deps.writer.state;
    if (!calls.open.has(call.call)) return true;
    const deferred = this.#defers(call) || undefined;
    const isSame = ({ name, given }: DeferredCall): boolean =>
      name === call.name && isDeepStrictEqual(given, call.args);
    if (deferred && [...calls.gates.deferred.values()].some(isSame)) return false;
    batch.add({ ...this.#requestFor(call, gate), ...(deferred && { deferred, agent }) });
    return true;
  }

  #requestFor(call: Entry<ToolCall>, gate: Gate): SessionBody & { type: "approval.request" } {
    const { reason, expiresAt } = gate.verdicts > 0 ? gate : this.#termsFor(call, {});
    return { type: "approval.request", call: call.call, reason, expiresAt };
  }

  #termsFor(call: ToolCall, { ask, timeoutMs: asked }: Partial<Verdict>): ApprovalTerms {
    const timeoutMs = asked ?? routeOf(call)?.approvalTimeoutMs ?? this.#deps.approvals?.timeoutMs;
    return { reason: ask || undefined, expiresAt: timeoutMs && Date.now() + timeoutMs };
  }

  #gateOf({ call }: ToolCall): Gate | undefined {
    return this.#deps.writer.state.calls.gates.of(call);
  }
}

function routeOf(destination: ToolDestination): Route | undefined {
  return "route" in destination ? destination.route : undefined;
}

/** A call that was approved in the background is still that of the agent which asked for it. */
export function identityOf({ grant }: ToolCall, { identity }: SessionState): CallIdentity {
  return grant ? { ...identity, agent: grant.agent } : identity;
}

/** The model reads this error. */
function waitsInBackground(tool: string, already = ""): Failure {
  const message =
    `${tool} has not run, and ${already}waits for a person's approval. ` +
    "Do not call it again. Go on, and you will be told what was decided.";
  return { code: "approval_required", message };
}
