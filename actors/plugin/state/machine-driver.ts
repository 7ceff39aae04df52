// Moves a plugin's machine between tool calls, when a timer fires or a promise actor ends. The plugin
// has one chart for each scope, and each chart that is waiting for something has a `ChartDriver`.
import { uniqueId } from "../../../protocol/call-id.ts";
import { hasCode, messageOf } from "../../../protocol/errors.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import { diff } from "../../../store/chart/patch.ts";
import {
  actorOfCall,
  actorsIn,
  nextTimer,
  type PersistedRootChart,
} from "../../../store/chart/persisted-chart.ts";
import { stateKey } from "../../../store/plugin/keys.ts";
import { chartIn } from "../../../store/plugin/scope-states.ts";
import type { CompiledChart } from "../../chart/compile.ts";
import { ChartDriver, overdueTimer } from "../../chart/driver.ts";
import { runPromise } from "../../chart/effects.ts";
import { Macrostep } from "../../chart/macrostep.ts";
import { changeOf, type PluginRuntime, stateOf } from "../context.ts";
import { afterCommit, storedAfter } from "./state.ts";

/** Marks a timer or an actor as finished and queues its event. Returns false if it no longer applies. */
type Trigger = (macrostep: Macrostep) => boolean;

const storageRetryMs = 1000;

export class MachineDriver {
  readonly #runtime: PluginRuntime;
  readonly #compiled: CompiledChart;
  readonly #drivers = new Map<string, ChartDriver>();
  #stopped = false;

  constructor(runtime: PluginRuntime, compiled: CompiledChart) {
    this.#runtime = runtime;
    this.#compiled = compiled;
  }

  /** Whether any chart has a timer or a running actor. */
  get busy(): boolean {
    return this.#drivers.size > 0;
  }

  start(): void {
    const { journal, plugin } = this.#runtime;
    journal.scopeChanges.listen((scope) => this.#drive(scope));
    const { states } = journal.state;
    for (const [scope, dueAt] of states.due()) {
      // A state that is not in memory is loaded only when it is due, by the step that the timer begins.
      if (states.needsLoad(scope)) this.#driverOf(scope).setTimer(dueAt);
      else this.#drive(scope);
    }
    // A shared chart enters its initial state now. Any other does so at its first change.
    if (plugin.scope === "plugin") void this.#step("", () => true);
  }

  /** Aborts the running actors and records nothing, so the next process runs them again. */
  stop(): void {
    this.#stopped = true;
    for (const scope of this.#drivers.keys()) this.#drive(scope);
  }

  #chartOf(scope: string): PersistedRootChart | null {
    return this.#stopped ? null : chartIn(stateOf(this.#runtime, scope));
  }

  #driverOf(scope: string): ChartDriver {
    const driver =
      this.#drivers.get(scope) ??
      new ChartDriver({
        machine: this.#compiled.machine,
        chart: () => this.#chartOf(scope),
        onTimer: () => void this.#step(scope, fireTimer),
      });
    this.#drivers.set(scope, driver);
    return driver;
  }

  /** Makes the timer and the running actors of one scope match its committed chart. */
  #drive(scope: string): void {
    const chart = this.#chartOf(scope);
    const driver = this.#driverOf(scope);
    const dueAt = nextTimer(chart)?.at;
    driver.setTimer(dueAt);
    driver.stopAbandoned();
    for (const { id: name, actor } of actorsIn(chart)) {
      const { call, input } = actor;
      if (!call) continue;
      void driver.start(
        call,
        ({ logic, cancelToken }) => runPromise(logic, { call, name, input }, cancelToken),
        (outcome) => this.#step(scope, (macrostep) => completeCall(macrostep, call, outcome)),
      );
    }
    if (dueAt === undefined && !driver.hasCalls) this.#drivers.delete(scope);
  }

  /** Commits one macrostep. No caller waits for it, so a failure is only logged. */
  async #step(scope: string, trigger: Trigger): Promise<void> {
    const { locks, journal } = this.#runtime;
    const step = async (): Promise<void> => {
      if (this.#stopped) return;
      const before = stateOf(this.#runtime, scope);
      const macrostep = new Macrostep(this.#compiled, chartIn(before));
      if (!trigger(macrostep)) return this.#drive(scope);
      // If the transition throws, the chart stays in its state, with the trigger marked as finished.
      let after = storedAfter(macrostep);
      try {
        macrostep.deliverQueued();
        after = storedAfter(macrostep);
      } catch (error) {
        console.error(messageOf(error));
        macrostep.requests.actions.length = 0;
      }
      const patch = diff(before, after);
      const change = changeOf(this.#runtime, journal.latestVersion(scope), patch);
      if (patch.length > 0) await journal.record({ type: "step", ...change });
      afterCommit(macrostep);
    };
    const loadAndStep = (): Promise<void> => journal.withState(scope, step);
    await locks.run([stateKey(scope)], uniqueId(), loadAndStep).catch((error) => {
      console.error(`Its machine could not take a step: ${messageOf(error)}`);
      // The step is retried, because nothing else would fire that timer or deliver that result.
      if (hasCode(error, "storage_failed"))
        setTimeout(() => void this.#step(scope, trigger), storageRetryMs).unref();
    });
  }
}

function fireTimer(macrostep: Macrostep): boolean {
  const timer = overdueTimer(macrostep.chart, Date.now());
  if (timer) macrostep.fireTimer(timer);
  return timer !== undefined;
}

function completeCall(macrostep: Macrostep, call: string, outcome: Outcome): boolean {
  const actor = actorOfCall(macrostep.chart, call);
  if (actor) macrostep.completeActor(actor, outcome);
  return actor !== undefined;
}
