// The `tool` step. `open` records the call with its id and its route, and `run` sends it. If the
// harness is killed, the next one sends the same id again, and the plugin answers from its own
// record instead of repeating the effect: see actors/plugin/calls/tool-executor.ts.
import type { CancelToken } from "../../../protocol/async/cancel-token.ts";
import { originOf } from "../../../protocol/call-id.ts";
import type { Caller } from "../../../protocol/calls/caller.ts";
import { isTransient, outcomeUnknown } from "../../../protocol/calls/outcomes.ts";
import { type Failure, LogosError, toError, toFailure } from "../../../protocol/errors.ts";
import { type Json, toJson } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import type { Route } from "../../../protocol/routing/catalog.ts";
import type {
  CallPart,
  SessionBody,
  ToolCall,
  ToolSearchScope,
} from "../../../store/session/entries.ts";
import type { Entry, Transcript } from "../../../store/stream/transcript.ts";
import type { FailpointHook } from "../../node/failpoints.ts";
import { stepOf } from "../agent/steps.ts";
import type { SessionBatch, SessionWriter } from "../session-writer.ts";
import { traceOfCall } from "./imported-calls.ts";
import {
  checkInput,
  type StepAttempt,
  type StepRequest,
  type StepResult,
  type StepRunner,
} from "./step-runner.ts";

interface ToolStepDeps {
  writer: SessionWriter;
  caller: Caller;
  transcript: Transcript;
  callTimeoutMs: number;
  onFailpoint: FailpointHook;
  /** Keeps the harness alive for a while, so that `work` can finish. */
  linger(work: Promise<unknown>): void;
  onProgress(call: string, data: Json): void;
}

type Routed = ToolCall & { route: Route };
type SendOptions = { cancelToken: CancelToken; onResend(): void };
type ToolInput = { name: string; args?: object; asked?: string };

export class ToolStep implements StepRunner<Entry<ToolCall>> {
  readonly #deps: ToolStepDeps;
  /** The open calls that this harness has sent, and that may have reached their providers. */
  readonly #mayHaveReached = new Set<string>();

  constructor(deps: ToolStepDeps) {
    this.#deps = deps;
    const { writer } = deps;
    writer.changes.listen(() => {
      for (const call of this.#mayHaveReached)
        if (!writer.state.calls.open.has(call)) this.#mayHaveReached.delete(call);
    });
  }

  open({ logic, input }: StepRequest, batch: SessionBatch): Entry<ToolCall> {
    const { name: fixedName } = stepOf(logic) as { name?: string };
    const given = fixedName === undefined ? input : { name: fixedName, args: input };
    const shape = { name: "string", "args?": "object", "asked?": "string" } as const;
    const { name, args = {}, asked } = checkInput<ToolInput>("tool", given, shape);
    const askedCall =
      asked === undefined ? undefined : this.#deps.writer.state.calls.projection.asked(asked);
    const call = batch.nextCallId();
    const entry = batch.add({
      type: "tool.call",
      call,
      name,
      args: toJson(args, `The input of ${name}`),
      ...(askedCall && !askedCall.made ? { asked } : { belated: asked !== undefined || undefined }),
      ...this.#destinationOf(name, askedCall?.part),
    });
    if ("route" in entry && entry.route.approval) batch.add({ type: "approval.request", call });
    return entry;
  }

  async run(entry: Entry<ToolCall>, { cancelToken }: StepAttempt): Promise<StepResult> {
    let cutOff: true | undefined;
    const onResend = (): void => {
      cutOff = true;
    };
    const outcome =
      "route" in entry
        ? await this.#sendIfAllowed(entry, { cancelToken, onResend })
        : await this.#answerHere(entry);
    const entries: SessionBody[] = [{ type: "tool.result", call: entry.call, cutOff, ...outcome }];
    if (!("error" in outcome)) return { entries, result: outcome.result };
    // These errors are not the tool's answer, so the call stays open for the next harness to resend.
    if (/^(storage_failed|fenced)$/.test(outcome.error.code)) throw toError(outcome.error);
    return { entries, error: outcome.error };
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

  #destinationOf(
    name: string,
    asked: CallPart | undefined,
  ): { route: Route } | { refusal: Failure } | { search: ToolSearchScope } {
    if (asked?.flaw) return { refusal: { code: "invalid_arguments", message: asked.flaw } };
    if (asked?.search && asked.name === name) return { search: asked.search };
    try {
      return { route: this.#deps.caller.catalog.tool(name) };
    } catch (error) {
      return { refusal: toFailure(error) };
    }
  }

  async #answerHere(call: Exclude<ToolCall, Routed>): Promise<Outcome> {
    if ("refusal" in call) return { error: call.refusal };
    const { searchTools } = await import("../tool-search/search.ts");
    const { writer, caller } = this.#deps;
    const maxChars = writer.state.calls.projection.context.resultChars;
    return searchTools(caller.catalog, call.args, { ...call.search, maxChars });
  }

  /** Whether an earlier harness recorded the call, or its approval, and so may have sent it. */
  #mayHaveBeenSentBefore({ call, route, epoch }: Entry<Routed>): boolean {
    const { writer } = this.#deps;
    if (!route.approval) return epoch !== writer.epoch;
    const decision = writer.state.calls.approvals.get(call);
    return !!decision?.approved && decision.epoch !== writer.epoch;
  }

  async #sendIfAllowed(entry: Entry<Routed>, options: SendOptions): Promise<Outcome> {
    const { writer } = this.#deps;
    const { approvals } = writer.state.calls;
    if (!entry.route.approval) return this.#send(entry, options);
    // A recorded approval outlives a crash. A cancel removes the call, which also ends this wait.
    await writer.until(() => approvals.get(entry.call) !== null);
    const { approved, reason } = approvals.get(entry.call) ?? {};
    if (approved) return this.#send(entry, options);
    const why = reason ? ` Their reason: ${reason}` : "";
    const message = `The user denied this call to ${entry.name}, so it did not run.${why}`;
    return { error: { code: "denied", message } };
  }

  async #send(entry: Entry<Routed>, { cancelToken, onResend }: SendOptions): Promise<Outcome> {
    const { writer, caller, transcript, callTimeoutMs, onFailpoint, linger } = this.#deps;
    const { call, name, args, route } = entry;
    const resent = this.#mayHaveBeenSentBefore(entry);
    const isImported = originOf(call).caller !== writer.state.id;
    const trace =
      isImported && route.stream ? await traceOfCall(transcript, route.node, entry) : "none";
    if (trace === "released") {
      const why = `This call to ${name} was already made, and its result is no longer kept.`;
      return { error: outcomeUnknown(why) };
    }
    // A call that was free to go when the backup was taken has most likely gone since.
    const freeFrom = writer.state.calls.approvals.get(call)?.seq ?? entry.seq;
    if (trace === "none" && route.effect === "outward" && freeFrom < writer.state.restoredAt) {
      const why = `This call to ${name} may have been made after the copy from which the session was restored.`;
      return { error: outcomeUnknown(why) };
    }
    const session = writer.state.stream.name;
    const { timeoutMs = callTimeoutMs, approval: approved } = route;
    const outcome = await caller.call(
      { id: call, name, args, session, ...writer.state.identity, timeoutMs, approved },
      {
        route,
        cancelToken,
        resent,
        // An `outward` call is only asked about again, and never runs again.
        onResend: route.effect === "outward" ? undefined : onResend,
        onReach: (reached) => this.#setReached(entry, reached),
        onProgress: (data) => this.#deps.onProgress(call, data),
        destinationLog: {
          sent: writer.state.calls.destinations.get(call),
          record: (destination) =>
            writer.commit((batch) => {
              if (writer.state.calls.open.has(call))
                batch.add({ type: "tool.sent", call, ...destination });
            }),
        },
        onAbandon: (late) => linger(late.then((answer) => this.#recordLateAnswer(call, answer))),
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
  #recordLateAnswer(call: string, late: Outcome): void {
    const { writer } = this.#deps;
    const saysNothingNew =
      isTransient(late) ||
      ("error" in late && /^(timeout|cancelled|outcome_unknown)$/.test(late.error.code));
    if (saysNothingNew) return;
    writer.post((batch) => {
      if (!writer.state.calls.open.has(call)) batch.add({ type: "note", call, ...late });
    });
  }
}
