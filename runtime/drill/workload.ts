// Runs the sessions that a drill's faults interrupt, for `runDrill`. `Workload` plays the steps in each,
// and counts a step that is refused, a turn that fails and a session that is stuck as violations.
import type { HarnessChange } from "../../actors/node/failpoints.ts";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import { sessionAddress, sessionAt } from "../../protocol/names.ts";
import { truncate } from "../../protocol/text/truncate.ts";
import { type FailpointHit, type Fault, rootOf } from "../../supervision/faults/fault.ts";
import type { Client } from "../client/client.ts";
import { pendingIn } from "../client/decisions/approvals.ts";
import { CoverageRecorder } from "../steps/coverage.ts";
import { type PlayerDeps, StepPlayer, StepRefused } from "../steps/player.ts";
import type { Step } from "../steps/step.ts";
import { describeEnd, SessionTrace } from "../steps/trace.ts";

export interface WorkloadOptions {
  /** What is played in each session. */
  steps: Step[];
  /** The steps are only prompts, so nothing in them can approve or settle a call. */
  approvesAll: boolean;
  sessions: number;
  atOnce: number;
  allowOutward: boolean;
  /** Called before each step. An error from this hook ends the session, as a violation. */
  beforeTurn?(client: Client, turn: number): Promise<void>;
}

interface WorkloadDeps extends Pick<PlayerDeps, "client" | "faultCount" | "swapAgent"> {
  plugins: string[];
  signal: AbortSignal;
  kill(fault: Fault, session: string): Promise<void>;
  onWarning?(warning: string): void;
}

export const drillSession = (index: number): string => `drill-${index + 1}`;

/** How long one turn may wait for timers in all. A wait of over `quietWaitMs` is announced. */
const timerWaitMs = 5 * 60_000;
const quietWaitMs = 5000;
/** A process may die between a commit and its report of it, so the transcript is read this often too. */
const rereadMs = 250;

export class Workload {
  /** The trace of each session that has begun. */
  readonly traces = new Map<string, SessionTrace>();
  readonly coverage = new CoverageRecorder();
  readonly violations: string[] = [];
  /** The pid of the worker of each session that is running, and of its sub-agents, by address. */
  readonly hosts = new Map<string, number>();
  readonly #deps: WorkloadDeps;
  readonly #options: WorkloadOptions;
  /** For each session that is running, the signal that it may have changed. */
  readonly #running = new Map<string, ChangeSignal>();

  constructor(deps: WorkloadDeps, options: WorkloadOptions) {
    this.#deps = deps;
    this.#options = options;
  }

  /** Whether a session's harness need not come back after a fault, since it has nothing to do now. */
  isDone(node: string): boolean {
    const session = sessionAt(node);
    if (session === undefined) return false;
    return (
      !this.#running.has(rootOf(session)) || !!this.traces.get(rootOf(session))?.isIdle(session)
    );
  }

  follow({ harness, hasEnded, pid }: FailpointHit<HarnessChange>): void {
    const address = sessionAddress(harness);
    if (!hasEnded && this.#running.has(rootOf(harness))) this.hosts.set(address, pid);
    else if (this.hosts.get(address) === pid) this.hosts.delete(address);
  }

  noteCommit(session: string): void {
    this.#running.get(rootOf(session))?.fire();
  }

  /** Runs the sessions, then more for as long as `wantsMore()` is true and none has failed. */
  async run(wantsMore: () => boolean): Promise<void> {
    const { sessions, atOnce } = this.#options;
    const more = (): boolean =>
      this.traces.size < sessions || (this.violations.length === 0 && wantsMore());
    const worker = async (): Promise<void> => {
      while (!this.#deps.signal.aborted && more())
        await this.#session(drillSession(this.traces.size));
    };
    const reread = setInterval(() => {
      for (const changes of this.#running.values()) changes.fire();
    }, rereadMs);
    await Promise.all(Array.from({ length: atOnce }, worker)).finally(() => clearInterval(reread));
  }

  async #session(id: string): Promise<void> {
    const trace = new SessionTrace(this.#deps.client.transcript, id, this.coverage);
    const changes = new ChangeSignal();
    this.traces.set(id, trace);
    this.#running.set(id, changes);
    try {
      await this.#playSteps(trace, changes);
    } catch (error) {
      if (hasCode(error, "bad_usage", "bad_config")) throw error;
      this.violations.push(`Session ${id} did not finish: ${messageOf(error)}`);
    } finally {
      this.#running.delete(id);
      for (const address of this.hosts.keys())
        if (rootOf(sessionAt(address) ?? "") === id) this.hosts.delete(address);
    }
  }

  async #playSteps(trace: SessionTrace, changes: ChangeSignal): Promise<void> {
    const { client, signal, plugins, faultCount, onWarning } = this.#deps;
    const { steps, approvesAll, beforeTurn } = this.#options;
    const player = new StepPlayer(this.#playerDeps(trace, changes), plugins);
    const isStoppedByStep = steps.some(
      (step) => "cancel" in step || "undo" in step || "deny" in step,
    );
    const assertNoFailedTurn = (): void => {
      const failure = trace.failures.find(
        ({ code }) => !(isStoppedByStep && /^(cancelled|denied)$/.test(code)),
      );
      if (failure) throw new LogosError(failure.code, failure.message);
    };
    for (const [nth, step] of steps.entries()) {
      await beforeTurn?.(client, nth);
      signal.throwIfAborted();
      try {
        await player.play(step);
      } catch (error) {
        if (!(error instanceof StepRefused)) throw error;
        assertNoFailedTurn();
        const which = `Step ${nth + 1}, ${truncate(JSON.stringify(step), 200)},`;
        const why = `${error.message} ${describeEnd(trace.summary())}`;
        if (faultCount() === 0 || !trace.hasUnknownOutcome)
          throw new Error(`${which} failed. ${why}`);
        // A chart that has lost a call's outcome rightly takes another path than the steps do.
        return onWarning?.(`${which} and the rest were not played, as a call was lost. ${why}`);
      }
      if (!approvesAll) continue;
      // A lost call is said to have happened, since the model may otherwise make it again.
      for (await player.finish(); trace.waitsForPerson; await player.finish())
        await player.playNow(
          pendingIn(trace.tree).length > 0 ? { approve: true } : { settle: true, happened: true },
        );
      assertNoFailedTurn();
      if (trace.root.openTurn) break;
    }
    await player.finish();
    assertNoFailedTurn();
    for (const { tool } of pendingIn(trace.tree)) this.#assertMayApprove(tool);
    if (trace.root.openTurn || trace.root.held)
      throw new Error(`It can go no further. ${describeEnd(trace.summary())}`);
  }

  #playerDeps(trace: SessionTrace, changes: ChangeSignal): PlayerDeps {
    const { signal, kill, onWarning } = this.#deps;
    const session = trace.root.stream.name;
    let seen = changes.count;
    let waited = { turn: 0, ms: 0 };
    return {
      ...this.#deps,
      trace,
      async nextChange() {
        await changes.until(() => changes.count > seen, signal);
        seen = changes.count;
      },
      notify: () => changes.fire(),
      async waitForTimer({ at }) {
        const { turnCount: turn } = trace.root;
        const before = waited.turn === turn ? waited.ms : 0;
        waited = { turn, ms: before + Math.max(at - Date.now(), 1) };
        if (waited.ms > timerWaitMs) return false;
        if (before <= quietWaitMs && waited.ms > quietWaitMs)
          onWarning?.(`The drill waits for a timer of ${session}. ${describeEnd(trace.summary())}`);
        return true;
      },
      kill: (fault) => kill(fault, session),
      assertMayApprove: (tool) => this.#assertMayApprove(tool),
    };
  }

  #assertMayApprove(tool: string): void {
    const { allowOutward, approvesAll } = this.#options;
    const isOutward = this.#deps.client.caller.catalog.route(tool)?.effect === "outward";
    if (!allowOutward && (isOutward || approvesAll)) throw approvalError(tool, isOutward);
  }
}

export function approvalError(tool: string, outward: boolean): LogosError {
  const why = outward ? "is outward, so it cannot be taken back" : "needs approval";
  const advice = "Point it at something harmless, and add --allow-outward (in code, allowOutward).";
  return new LogosError("bad_usage", `The drill stopped before ${tool}, which ${why}. ${advice}`);
}
