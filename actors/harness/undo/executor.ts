// Takes back a session's calls, newest first. Each plugin records what it has undone, so a harness
// that replaces a dead one makes the plan again and finds only what is left.

import type { CancelToken } from "../../../protocol/async/cancel-token.ts";
import { maxTimeoutMs } from "../../../protocol/async/deadlines.ts";
import { rootCallOf } from "../../../protocol/call-id.ts";
import type { Caller } from "../../../protocol/calls/caller.ts";
import { type Failure, hasCode, LogosError, toFailure } from "../../../protocol/errors.ts";
import type { Json } from "../../../protocol/json.ts";
import { systemCalls } from "../../../protocol/names.ts";
import { canUndo, type UndoRange, type UndoScope } from "../../../store/plugin/effect-history.ts";
import type { UndoEnd, UndoReport } from "../../../store/session/entries.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";
import type { AbortArgs } from "../../plugin/service.ts";
import type { UndoArgs, UndoBlocker } from "../../plugin/undo/handler.ts";
import type { SessionWriter } from "../session-writer.ts";
import { type UndoPlan, UndoPlanner, type UndoStep } from "./plan.ts";
import { describeItem, noticeOf } from "./report.ts";

export interface UndoExecutorDeps {
  writer: SessionWriter;
  caller: Caller;
  transcript: Transcript;
  callTimeoutMs: number;
}

/** How long an undo waits for a cancelled call to end, before it reports that call as running. */
const longestStopMs = 10_000;

/** Runs one undo of the calls in a range of the session, or one dry run of that undo. */
export class UndoExecutor {
  readonly #deps: UndoExecutorDeps;
  readonly #planner: UndoPlanner;
  readonly #cancelToken: CancelToken | undefined;
  /** The calls that plugins have been asked to stop, each as "NODE CALL". */
  readonly #stopped = new Set<string>();

  /** Once `cancelToken` has aborted, no plugin is asked for anything more. */
  constructor(deps: UndoExecutorDeps, range: UndoRange, cancelToken?: CancelToken) {
    this.#deps = deps;
    this.#cancelToken = cancelToken;
    this.#planner = new UndoPlanner(deps.transcript, deps.writer.state, range);
  }

  /** Returns what the undo would do, after asking every plugin. No effect is undone. */
  async preview({ stopCalls = false } = {}): Promise<UndoReport> {
    return this.#checkPlan(await (stopCalls ? this.#planOnceStopped() : this.#planner.plan()));
  }

  /**
   * Runs the undo whose id is `by`, and returns its `undo.end` entry. Nothing is undone if
   * `objection` returns an error for the plan.
   */
  async execute(
    by: string,
    objection?: (preview: UndoReport) => LogosError | undefined,
  ): Promise<UndoEnd> {
    const plan = await this.#planOnceStopped();
    const { undoScope, steps, unreadable } = plan;
    const report: UndoReport = { undone: [], left: [], conflicts: [] };
    // More calls may have ended between the preview and `undo.begin`, so the plan is checked again.
    if (objection && !steps.some(({ effect }) => effect.by === by)) {
      const error = objection(await this.#checkPlan(plan));
      if (error) return { type: "undo.end", report, notice: "", error: toFailure(error) };
    }
    report.left.push(...unreadable);
    let error: Failure | undefined;
    for (const step of steps) {
      if (step.effect.stage === "undone") {
        if (step.effect.by === by) report.undone.push(undone(step));
      } else if (error) report.left.push({ ...step.item, reason: "the undo stopped before it" });
      else error = await this.#undoStep(step, undoScope, by, report);
    }
    return { type: "undo.end", report, notice: noticeOf(report), error };
  }

  /**
   * Asks the plugins to stop every call that the session has abandoned, and plans once none of those
   * can begin. The cancel that was sent at the time is not enough, since it may be lost or late.
   */
  async #planOnceStopped(): Promise<UndoPlan> {
    for (;;) {
      const plan = await this.#planner.plan();
      const due = new Map<string, string[]>();
      for (const { node, call } of plan.unfinished) {
        const key = `${node} ${rootCallOf(call)}`;
        if (this.#stopped.has(key) || !this.#deps.caller.catalog.hasStream(node)) continue;
        this.#stopped.add(key);
        due.set(node, [...(due.get(node) ?? []), rootCallOf(call)]);
      }
      if (due.size === 0) return plan;
      await Promise.all([...due].map(([node, calls]) => this.#stop(node, calls)));
    }
  }

  async #stop(node: string, calls: string[]): Promise<void> {
    const args: AbortArgs = { calls, waitMs: Math.min(this.#deps.callTimeoutMs, longestStopMs) };
    try {
      const running = (await this.#ask(node, systemCalls.abort, args)) as string[];
      for (const call of running) this.#planner.stillRunning.add(call);
    } catch (error) {
      // A plugin that has failed or left has no process in which a call could run.
      if (!hasCode(error, "provider_failed", "unknown_tool")) throw error;
    }
  }

  async #checkPlan({ undoScope, steps, unreadable }: UndoPlan): Promise<UndoReport> {
    const open = steps.filter(({ effect }) => effect.stage !== "undone");
    const nodes = new Set(open.filter((step) => this.#canUndo(step)).map(({ node }) => node));
    const blockers = new Map<string, UndoBlocker>();
    for (const node of nodes) {
      for (const each of await this.#askToUndo(node, { span: undoScope, by: "" }))
        blockers.set(each.call, each);
    }
    const report: UndoReport = { undone: [], left: [], conflicts: [] };
    for (const step of open) this.#addToReport(report, step, blockers.get(step.effect.call));
    report.left.push(...unreadable);
    return report;
  }

  /** Undoes one call, and adds it to `report`. Returns the failure that stops the undo, if any. */
  async #undoStep(
    step: UndoStep,
    undoScope: UndoScope,
    by: string,
    report: UndoReport,
  ): Promise<Failure | undefined> {
    try {
      const { node, effect, item } = step;
      const [blocker] = this.#canUndo(step)
        ? await this.#askToUndo(node, { span: undoScope, by, call: effect.call })
        : [];
      if (blocker?.kind === "conflict") {
        throw new LogosError("conflict", `${describeItem(item)}: ${blocker.reason}.`);
      }
      this.#addToReport(report, step, blocker);
      return undefined;
    } catch (thrown) {
      // These errors are not the step's fault, so the undo stays open for the next harness.
      if (this.#deps.writer.broken || hasCode(thrown, "storage_failed", "fenced")) throw thrown;
      const { code, message } = toFailure(thrown);
      report.left.push({ ...step.item, reason: message });
      const progress = `${report.undone.length} of its calls undone. Once that is put right, run it again.`;
      return {
        code: code === "conflict" ? code : "undo_failed",
        message: `${message.replace(/(?<![.!?])$/, ".")}\nThe undo stopped there, with ${progress}`,
      };
    }
  }

  #canUndo({ node, effect }: UndoStep): boolean {
    return canUndo(effect) && this.#deps.caller.catalog.hasStream(node);
  }

  async #askToUndo(node: string, request: Omit<UndoArgs, "waitMs">): Promise<UndoBlocker[]> {
    const args: UndoArgs = { ...request, waitMs: this.#deps.callTimeoutMs };
    return (await this.#ask(node, systemCalls.undo, args)) as UndoBlocker[];
  }

  /** Calls a plugin, allowing it `waitMs` to wait for running calls, plus one call's time limit. */
  async #ask(node: string, name: string, args: AbortArgs | UndoArgs): Promise<Json> {
    const { writer, caller, callTimeoutMs } = this.#deps;
    if (writer.broken) throw writer.broken;
    this.#cancelToken?.throwIfAborted();
    const timeoutMs = Math.min(args.waitMs + callTimeoutMs, maxTimeoutMs);
    return caller.ask(node, name, args, { timeoutMs }).catch((error) => {
      if (!hasCode(error, "timeout")) throw error;
      const mayEnd = "call" in args ? " It may yet finish taking this call back." : "";
      const message = `The plugin "${node}" did not answer the undo within ${timeoutMs} ms.${mayEnd}`;
      throw new LogosError("timeout", message);
    });
  }

  #addToReport(report: UndoReport, step: UndoStep, blocker: UndoBlocker | undefined): void {
    const { item } = step;
    if (blocker) {
      report[blocker.kind === "left" ? "left" : "conflicts"].push({
        ...item,
        reason: blocker.reason,
      });
    } else if (this.#canUndo(step)) report.undone.push(undone(step));
    else report.left.push({ ...item, reason: this.#whyLeft(step) });
  }

  #whyLeft({ effect, node }: UndoStep): string {
    if (canUndo(effect))
      return `its plugin "${node}" is not running. Mount or restart it, and undo again`;
    if (effect.stage === "started" && this.#planner.stillRunning.has(effect.call))
      return "it is still running, and may yet take effect. Undo again once it has ended";
    if (effect.stage === "started") return "it may or may not have taken effect";
    if (effect.stage === "failed") return "it failed, perhaps after having some effect";
    return `it is ${effect.effect}, and has no compensation`;
  }
}

function undone({ item, effect }: UndoStep): UndoReport["undone"][number] {
  return { ...item, how: effect.receipted ? "compensated" : "reversed" };
}
