// The `tool` step. `open` records the call with its id and its route, and `run` sends it. If the
// harness is killed, the next one sends the same id again, and the plugin answers from its own
// record instead of repeating the effect: see actors/plugin/calls/tool-executor.ts.

import { isDeepStrictEqual } from "node:util";
import type { CancelToken } from "../../../protocol/async/cancel-token.ts";
import { originOf } from "../../../protocol/call-id.ts";
import type { Caller } from "../../../protocol/calls/caller.ts";
import { isTransient, outcomeUnknown } from "../../../protocol/calls/outcomes.ts";
import { type Failure, LogosError, toError } from "../../../protocol/errors.ts";
import { type Json, toJson } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import type { Route } from "../../../protocol/routing/catalog.ts";
import type { SessionBody, ToolCall } from "../../../store/session/entries.ts";
import type { Entry, Transcript } from "../../../store/stream/transcript.ts";
import type { CompiledChart } from "../../chart/compile.ts";
import type { FailpointHook } from "../../node/failpoints.ts";
import { stepOf } from "../agent/steps.ts";
import { checkResult } from "../guards/output-hooks.ts";
import { recordUnknown, type UnknownOutcomeSetting, untilSettled } from "../guards/settlements.ts";
import { type ApprovalSettings, identityOf, type Passage, ToolGate } from "../guards/tool-gate.ts";
import type { SessionBatch, SessionWriter } from "../session-writer.ts";
import type { ActiveAgent } from "../team/active-agent.ts";
import { traceOfCall } from "./imported-calls.ts";
import { ProgressRecorder } from "./progress-recorder.ts";
import {
  checkInput,
  type StepAttempt,
  type StepRequest,
  type StepResult,
  type StepRunner,
} from "./step-runner.ts";
import type { SubAgentStep } from "./sub-agent-step.ts";
import { destinationOf } from "./tool-destination.ts";

interface ToolStepDeps {
  writer: SessionWriter;
  caller: Caller;
  transcript: Transcript;
  callTimeoutMs: number;
  approvals?: ApprovalSettings;
  unknownOutcomes?: UnknownOutcomeSetting;
  activeAgent: ActiveAgent;
  agent: CompiledChart;
  subAgents: SubAgentStep;
  onFailpoint: FailpointHook;
  /** Keeps the harness alive for a while, so that `work` can finish. */
  linger(work: Promise<unknown>): void;
  onProgress(call: string, data: Json): void;
}

type Routed = ToolCall & { route: Route };
type Cleared = Extract<Passage, { args: Json }>;
type SendOptions = Cleared & {
  cancelToken: CancelToken;
  onResend(): void;
  onReconcile(): void;
  onProgress(data: Json): void;
};
type ToolInput = { name: string; args?: object; asked?: string };

export class ToolStep implements StepRunner<Entry<ToolCall>> {
  readonly #deps: ToolStepDeps;
  readonly #gate: ToolGate;
  /** The open calls that this harness has sent, and that may have reached their providers. */
  readonly #mayHaveReached = new Set<string>();

  constructor(deps: ToolStepDeps) {
    this.#deps = deps;
    this.#gate = new ToolGate(deps);
    const { writer } = deps;
    writer.changes.listen(() => {
      for (const call of this.#mayHaveReached)
        if (!writer.state.calls.open.has(call)) this.#mayHaveReached.delete(call);
    });
  }

  open({ logic, input, chart }: StepRequest, batch: SessionBatch): Entry<ToolCall> {
    const { name: fixedName } = stepOf(logic) as { name?: string };
    const given = fixedName === undefined ? input : { name: fixedName, args: input };
    const shape = { name: "string", "args?": "object", "asked?": "string" } as const;
    const { name, args = {}, asked } = checkInput<ToolInput>("tool", given, shape);
    const askedCall =
      asked === undefined ? undefined : this.#deps.writer.state.calls.projection.asked(asked);
    const checkedArgs = toJson(args, `The input of ${name}`);
    const part = askedCall?.part;
    // An approval is for one call with its own arguments, and not for whatever the chart makes of it.
    const isAsApproved =
      part?.grant &&
      !askedCall?.made &&
      part.name === name &&
      isDeepStrictEqual(part.args, checkedArgs);
    const grant = isAsApproved ? part.grant : undefined;
    const activeAgent = this.#deps.activeAgent.as(grant?.agent);
    const destination = destinationOf({ ...this.#deps, activeAgent }, { name, part, chart });
    const entry = batch.add({
      type: "tool.call",
      call: batch.nextCallId(),
      name,
      args: checkedArgs,
      ...(askedCall && !askedCall.made ? { asked } : { belated: asked !== undefined || undefined }),
      checked: this.#gate.checks({ name, args: checkedArgs }, destination) || undefined,
      grant,
      ...destination,
    });
    this.#gate.requestIfDue(entry, batch);
    return entry;
  }

  async run(entry: Entry<ToolCall>, { cancelToken }: StepAttempt): Promise<StepResult> {
    const isGated = !!this.#deps.writer.state.calls.gates.of(entry.call);
    const passage = isGated ? await this.#gate.pass(entry, cancelToken) : { args: entry.args };
    // The call has been abandoned, so this result is not recorded.
    if (!passage) return { entries: [], result: null };
    if ("error" in passage) return ended(entry, { error: passage.error });
    if ("route" in entry) return this.#callPlugin(entry, passage, cancelToken);
    if ("refusal" in entry) return ended(entry, { error: entry.refusal });
    if ("subAgent" in entry) return this.#deps.subAgents.askFor(entry, passage.args);
    if ("handoff" in entry)
      return ended(entry, {
        result: `The conversation is now with the agent "${entry.handoff}", which you are.`,
      });
    const { searchTools } = await import("../tool-search/search.ts");
    const { writer, caller, activeAgent } = this.#deps;
    const maxChars = writer.state.calls.projection.context.resultChars;
    const allows = (name: string): boolean =>
      activeAgent.allows(name) && (entry.search.among?.includes(name) ?? true);
    return ended(entry, searchTools(caller.catalog, entry.args, { allows, maxChars }));
  }

  async #callPlugin(
    entry: Entry<Routed>,
    cleared: Cleared,
    cancelToken: CancelToken,
  ): Promise<StepResult> {
    const { writer } = this.#deps;
    const { call, name: tool } = entry;
    const marks: ResultMarks = {};
    const onResend = (): void => {
      marks.cutOff = true;
    };
    const onReconcile = (): void => {
      marks.reconciled = true;
    };
    let progress: ProgressRecorder | undefined;
    const onProgress = (data: Json): void => {
      // Progress could hold what a hook would remove from the result.
      if (this.#checksResults) return;
      this.#deps.onProgress(call, data);
      progress ??= new ProgressRecorder(writer, call);
      progress.record(data);
    };
    const answer = await this.#outcomeOf(entry, {
      ...cleared,
      cancelToken,
      onResend,
      onReconcile,
      onProgress,
    });
    const entries = progress?.take() ?? [];
    // The call has been abandoned, so this result is not recorded.
    if (!answer) return { entries: [], result: null };
    // These errors are not the tool's answer, so the call stays open for the next harness to resend.
    if ("error" in answer && /^(storage_failed|fenced)$/.test(answer.error.code))
      throw toError(answer.error);
    if (!this.#checksResults || cancelToken.reason) return ended(entry, answer, entries, marks);
    const { verdict, outcome } = await checkResult(
      this.#deps,
      { call, tool, args: cleared.args, cancelToken },
      answer,
    );
    return ended(entry, outcome, [...entries, verdict], marks);
  }

  /** Sends the call, unless it is known to wait for a person. Resolves to undefined if that wait is cancelled. */
  async #outcomeOf(entry: Entry<Routed>, options: SendOptions): Promise<Outcome | undefined> {
    const { writer, unknownOutcomes } = this.#deps;
    const { calls, client } = writer.state;
    if (!calls.unknown.of(entry.call)) {
      const answer = await this.#send(entry, options);
      // An MCP client is told at once, since its own caller decides what to do.
      const waits =
        unknownOutcomes === "wait" && client === undefined && !options.cancelToken.reason;
      if (!waits || !("error" in answer) || answer.error.code !== "outcome_unknown") return answer;
      await recordUnknown(writer, entry.call, answer.error);
    }
    return untilSettled(writer, entry.call);
  }

  get #checksResults(): boolean {
    return this.#deps.caller.catalog.hooks("afterTool").length > 0;
  }

  abandon(entry: Entry<ToolCall>, batch: SessionBatch): Failure {
    const { writer, caller } = this.#deps;
    const { call, name } = entry;
    const mayBeSent =
      "route" in entry && (this.#mayHaveReached.has(call) || this.#mayHaveBeenSentBefore(entry));
    const route = mayBeSent && (writer.state.calls.destinations.get(call) ?? entry).route;
    const message = `The call to ${name} was cancelled.`;
    const harmless = !route || route.effect === "read";
    const error: Failure = harmless ? { code: "cancelled", message } : outcomeUnknown(message);
    batch.add({ type: "tool.result", call, error });
    // The cancel is sent even if this harness never sent the call, since an earlier harness may have.
    if (route && !writer.state.isCallOfOriginal(call))
      batch.afterCommit(() => caller.cancel(route, call));
    return error;
  }

  /**
   * Records an error for each call that the model asked for and the chart never made. Providers
   * refuse a conversation in which a call has no result.
   */
  closeDanglingToolCalls(batch: SessionBatch): void {
    const refusal: Failure = { code: "cancelled", message: "The agent did not make this call." };
    for (const [asked, { part }] of this.#deps.writer.state.calls.projection.danglingCalls()) {
      const call = batch.nextCallId();
      batch.add({ type: "tool.call", call, name: part.name, args: part.args, asked, refusal });
      batch.add({ type: "tool.result", call, error: refusal });
    }
  }

  /** Whether an earlier harness let the call go, and so may have sent it. */
  #mayHaveBeenSentBefore(entry: Entry<Routed>): boolean {
    const { writer } = this.#deps;
    const clearance = writer.state.calls.gates.clearanceOf(entry);
    return !!clearance && clearance.epoch !== writer.epoch;
  }

  async #send(entry: Entry<Routed>, options: SendOptions): Promise<Outcome> {
    const { args, approved, cancelToken, onResend, onReconcile, onProgress } = options;
    const { writer, caller, transcript, callTimeoutMs, onFailpoint, linger } = this.#deps;
    const { call, name, route } = entry;
    const resent = this.#mayHaveBeenSentBefore(entry);
    const isImported = originOf(call).caller !== writer.state.id;
    const trace =
      isImported && route.stream ? await traceOfCall(transcript, route.node, entry) : "none";
    if (trace === "released") {
      const why = `This call to ${name} was already made, and its result is no longer kept.`;
      return { error: outcomeUnknown(why) };
    }
    // A call that was free to go when the backup was taken has most likely gone since.
    const freeFrom = writer.state.calls.gates.clearanceOf(entry)?.seq ?? entry.seq;
    if (trace === "none" && route.effect === "outward" && freeFrom < writer.state.restoredAt) {
      const why = `This call to ${name} may have been made after the copy from which the session was restored.`;
      return { error: outcomeUnknown(why) };
    }
    const session = writer.state.stream.name;
    const { timeoutMs = callTimeoutMs } = route;
    const outcome = await caller.call(
      { id: call, name, args, session, ...identityOf(entry, writer.state), timeoutMs, approved },
      {
        route,
        cancelToken,
        resent,
        // An `outward` call is only asked about again, and never runs again.
        onResend: route.effect === "outward" ? undefined : onResend,
        onReconcile,
        onReach: (reached) => this.#setReached(entry, reached),
        onProgress,
        destinationLog: {
          sent: writer.state.calls.destinations.get(call),
          record: (destination) =>
            writer.commit((batch) => {
              if (writer.state.calls.open.has(call))
                batch.add({ type: "tool.sent", call, ...destination });
            }),
        },
        onAbandon: (late) =>
          linger(late.then((answer) => this.#recordLateAnswer({ call, tool: name, args }, answer))),
      },
    );
    if (onFailpoint) await onFailpoint({ point: "after-return", call, tool: name, session });
    return outcome;
  }

  #setReached({ call, name }: Routed, reached: boolean): void {
    // `abandon` has just recorded that the call never went out, so it must not go out now.
    if (reached && !this.#deps.writer.state.calls.open.has(call))
      throw new LogosError("cancelled", `The call to ${name} was cancelled.`);
    if (reached) this.#mayHaveReached.add(call);
    else this.#mayHaveReached.delete(call);
  }

  /** Records an answer that arrived after the call was cancelled or had timed out. */
  async #recordLateAnswer(
    made: { call: string; tool: string; args: Json },
    late: Outcome,
  ): Promise<void> {
    const { writer } = this.#deps;
    const { call } = made;
    const saysNothingNew =
      isTransient(late) ||
      ("error" in late &&
        /^(timeout|cancelled|outcome_unknown|storage_failed|fenced)$/.test(late.error.code));
    if (saysNothingNew) return;
    const { outcome } = this.#checksResults
      ? await checkResult(this.#deps, { ...made, nth: 2 }, late)
      : { outcome: late };
    writer.post((batch) => {
      if (writer.state.calls.unknown.awaitsSettlement(call))
        batch.add({
          type: "outcome.settled",
          call,
          request: batch.nextCallId(),
          late: true,
          withheld: ("result" in late && "error" in outcome) || undefined,
          ...outcome,
        });
      else if (!writer.state.calls.open.has(call)) batch.add({ type: "note", call, ...outcome });
    });
  }
}

type ResultMarks = { cutOff?: true; reconciled?: true };

function ended(
  { call }: ToolCall,
  outcome: Outcome,
  before: SessionBody[] = [],
  marks?: ResultMarks,
): StepResult {
  return { entries: [...before, { type: "tool.result", call, ...marks, ...outcome }], ...outcome };
}
