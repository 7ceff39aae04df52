import { WallClockTimer } from "../../../protocol/async/wall-clock-timer.ts";
import { uniqueId } from "../../../protocol/call-id.ts";
import { hasCode, messageOf } from "../../../protocol/errors.ts";
import { diff } from "../../../store/chart/patch.ts";
import { actorsIn, nextTimer } from "../../../store/chart/persisted-chart.ts";
import { stateKey } from "../../../store/plugin/keys.ts";
import { type CompiledChart, logicAt } from "../../chart/compile.ts";
import { runActions, runPromise } from "../../chart/effects.ts";
import { Macrostep } from "../../chart/macrostep.ts";
import { changeOf, type PluginRuntime, stateOf } from "../context.ts";
import { chartIn, storedAfter } from "./state.ts";

/** What this process is doing for the chart of one scope. */
type Attendance = { alarm: WallClockTimer; running: Map<string, AbortController> };

/** Marks a timer or an actor as over, and gives the function that tells the chart. */
type Cause = (macrostep: Macrostep) => (() => void) | undefined;

const fullDiskMs = 1000;

/** Rings the timers and runs the promise actors that a plugin's machine has recorded. */
export class MachineDriver {
  readonly #runtime: PluginRuntime;
  readonly #compiled: CompiledChart;
  readonly #attending = new Map<string, Attendance>();
  #stopped = false;

  constructor(runtime: PluginRuntime, compiled: CompiledChart) {
    this.#runtime = runtime;
    this.#compiled = compiled;
  }

  get busy(): boolean {
    return this.#attending.size > 0;
  }

  start(): void {
    const { journal, plugin } = this.#runtime;
    journal.onChange = (scope) => this.#attend(scope);
    for (const scope of journal.state.states.keys()) this.#attend(scope);
    // A chart for each session begins with that session's first change.
    if (!plugin.perSession) void this.#step("", () => () => {});
  }

  /** What is running is left, for the next process to run again. */
  stop(): void {
    this.#stopped = true;
    for (const scope of this.#attending.keys()) this.#attend(scope);
  }

  #attend(scope: string): void {
    const chart = this.#stopped ? null : chartIn(stateOf(this.#runtime, scope));
    const { alarm, running } = this.#attending.get(scope) ?? {
      alarm: new WallClockTimer(() => void this.#step(scope, ringDue)),
      running: new Map<string, AbortController>(),
    };
    const due = nextTimer(chart)?.at;
    alarm.set(due);
    const actors = actorsIn(chart).filter(({ actor }) => actor.call);
    for (const [call, controller] of running) {
      if (actors.some(({ actor }) => actor.call === call)) continue;
      running.delete(call);
      controller.abort();
    }
    for (const { actor, ...place } of actors) {
      const { call = "", input } = actor;
      const logic = logicAt(this.#compiled.machine, chart, place);
      if (running.has(call) || !logic) continue;
      const controller = new AbortController();
      running.set(call, controller);
      void runPromise(logic, { call, name: place.id, input }, controller.signal).then((outcome) =>
        this.#step(scope, (macrostep) => {
          const now = actorsIn(macrostep.chart).find((each) => each.actor.call === call);
          return now && !controller.signal.aborted
            ? macrostep.completeActor(now, outcome)
            : undefined;
        }),
      );
    }
    if (due === undefined && running.size === 0) this.#attending.delete(scope);
    else this.#attending.set(scope, { alarm, running });
  }

  /** There is no caller to tell of a failure, so the chart stays where it was, and the log says why. */
  async #step(scope: string, cause: Cause): Promise<void> {
    const { locks, journal } = this.#runtime;
    const step = async (): Promise<void> => {
      if (this.#stopped) return;
      const before = stateOf(this.#runtime, scope);
      const macrostep = new Macrostep(this.#compiled, chartIn(before));
      const tell = cause(macrostep);
      if (!tell) return this.#attend(scope);
      let after = storedAfter(macrostep);
      try {
        tell();
        after = storedAfter(macrostep);
      } catch (error) {
        console.error(messageOf(error));
        macrostep.actions.length = 0;
      }
      const patch = diff(before, after);
      if (patch.length > 0)
        await journal.record({ type: "step", ...changeOf(this.#runtime, scope, patch) });
      runActions(macrostep.actions);
    };
    await locks.run([stateKey(scope)], uniqueId(), step).catch((error) => {
      console.error(`Its machine could not take a step: ${messageOf(error)}`);
      // Nothing else would ring that timer, or hand over that result.
      if (hasCode(error, "storage_failed"))
        setTimeout(() => void this.#step(scope, cause), fullDiskMs).unref();
    });
  }
}

function ringDue(macrostep: Macrostep): (() => void) | undefined {
  const timer = nextTimer(macrostep.chart);
  return timer && timer.at <= Date.now() ? macrostep.takeTimer(timer) : undefined;
}
