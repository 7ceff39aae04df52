import { Alarm } from "../../../protocol/async/wall-clock-timer.ts";
import { uniqueId } from "../../../protocol/call-id.ts";
import { hasCode, messageOf } from "../../../protocol/errors.ts";
import { diff } from "../../../store/chart/patch.ts";
import { actorsIn, nextTimer } from "../../../store/chart/persisted-chart.ts";
import { stateKey } from "../../../store/plugin/keys.ts";
import { logicAt, type Program } from "../../chart/compile.ts";
import { runActions, runPromise } from "../../chart/effects.ts";
import { Move } from "../../chart/macrostep.ts";
import { changeOf, type Host, stateOf } from "../context.ts";
import { chartIn, storedAfter } from "./state.ts";

/** What this process is doing for the chart of one scope. */
type Attendance = { alarm: Alarm; running: Map<string, AbortController> };

/** Marks a timer or an actor as over, and gives the function that tells the chart. */
type Cause = (move: Move) => (() => void) | undefined;

const fullDiskMs = 1000;

/** Rings the timers and runs the promise actors that a plugin's machine has recorded. */
export class Charts {
  readonly #host: Host;
  readonly #program: Program;
  readonly #attending = new Map<string, Attendance>();
  #stopped = false;

  constructor(host: Host, program: Program) {
    this.#host = host;
    this.#program = program;
  }

  get busy(): boolean {
    return this.#attending.size > 0;
  }

  start(): void {
    const { journal, plugin } = this.#host;
    journal.onChange = (scope) => this.#attend(scope);
    for (const scope of journal.fold.states.keys()) this.#attend(scope);
    // A chart for each session begins with that session's first change.
    if (!plugin.perSession) void this.#step("", () => () => {});
  }

  /** What is running is left, for the next process to run again. */
  stop(): void {
    this.#stopped = true;
    for (const scope of this.#attending.keys()) this.#attend(scope);
  }

  #attend(scope: string): void {
    const chart = this.#stopped ? null : chartIn(stateOf(this.#host, scope));
    const { alarm, running } = this.#attending.get(scope) ?? {
      alarm: new Alarm(() => void this.#step(scope, ringDue)),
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
      const logic = logicAt(this.#program.machine, chart, place);
      if (running.has(call) || !logic) continue;
      const controller = new AbortController();
      running.set(call, controller);
      void runPromise(logic, { call, name: place.id, input }, controller.signal).then((outcome) =>
        this.#step(scope, (move) => {
          const now = actorsIn(move.chart).find((each) => each.actor.call === call);
          return now && !controller.signal.aborted ? move.close(now, outcome) : undefined;
        }),
      );
    }
    if (due === undefined && running.size === 0) this.#attending.delete(scope);
    else this.#attending.set(scope, { alarm, running });
  }

  /** There is no caller to tell of a failure, so the chart stays where it was, and the log says why. */
  async #step(scope: string, cause: Cause): Promise<void> {
    const { locks, journal } = this.#host;
    const step = async (): Promise<void> => {
      if (this.#stopped) return;
      const before = stateOf(this.#host, scope);
      const move = new Move(this.#program, chartIn(before));
      const tell = cause(move);
      if (!tell) return this.#attend(scope);
      let after = storedAfter(move);
      try {
        tell();
        after = storedAfter(move);
      } catch (error) {
        console.error(messageOf(error));
        move.actions.length = 0;
      }
      const patch = diff(before, after);
      if (patch.length > 0)
        await journal.record({ type: "step", ...changeOf(this.#host, scope, patch) });
      runActions(move.actions);
    };
    await locks.run([stateKey(scope)], uniqueId(), step).catch((error) => {
      console.error(`Its machine could not take a step: ${messageOf(error)}`);
      // Nothing else would ring that timer, or hand over that result.
      if (hasCode(error, "storage_failed"))
        setTimeout(() => void this.#step(scope, cause), fullDiskMs).unref();
    });
  }
}

function ringDue(move: Move): (() => void) | undefined {
  const timer = nextTimer(move.chart);
  return timer && timer.at <= Date.now() ? move.spend(timer) : undefined;
}
