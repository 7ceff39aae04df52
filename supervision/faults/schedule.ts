// Decides which of a drill's faults is due at a failpoint, for `FaultInjector` and for the simulation.
// Listed faults come before random ones. A call that reaches the same failpoint again, after a
// recovery, is not counted twice.
import { type Failpoint, isModelFailpoint, isToolFailpoint } from "../../actors/node/failpoints.ts";
import { type Fault, rootOf } from "./fault.ts";
import type { RandomFault } from "./random-faults.ts";

/** A call's place among those that have reached a failpoint, and among its own tool's. */
type Place = { ofAny: number; ofTool: number; isFirstHit: boolean };

/** Numbers the calls that reach each failpoint. */
export class CallCounter {
  readonly #calls = new Map<string, Map<string, number>>();

  /** Calls are numbered apart for each `scope`. */
  count({ point, call, tool }: Failpoint, scope = ""): Place {
    const numberAmong = (key: string): [number, boolean] => {
      const calls = this.#calls.get(key) ?? new Map<string, number>();
      const known = calls.get(call);
      const nth = known ?? calls.size + 1;
      this.#calls.set(key, calls.set(call, nth));
      return [nth, known === undefined];
    };
    const [ofAny, isFirstHit] = numberAmong(`${scope} ${point}`);
    return {
      ofAny,
      ofTool: tool ? numberAmong(`${scope} ${point} ${tool}`)[0] : ofAny,
      isFirstHit,
    };
  }
}

export class FaultSchedule {
  readonly #listed: Fault[];
  readonly #random: RandomFault[];
  readonly #calls = new CallCounter();
  /** The faults of steps. Each counts calls from its own step on, in one session and its sub-agents. */
  readonly #armed = new Map<Fault, { root: string; calls: CallCounter }>();
  readonly #lackedTarget = new WeakSet<Fault>();
  #hits = 0;

  constructor(listed: Fault[], random: RandomFault[]) {
    this.#listed = [...listed];
    this.#random = [...random];
  }

  /** The listed faults that have not been injected. */
  get missed(): { fault: Fault; why: string }[] {
    return this.#listed.map((fault) => {
      const hint = /-tool|-reply/.test(fault.point) ? ", and a Python or Go tool never does" : "";
      const why = this.#lackedTarget.has(fault)
        ? "its target had no process"
        : (fault.inside ?? 1) > 1
          ? "no call made so many writes and waits"
          : `no call got there${hint}`;
      return { fault, why };
    });
  }

  /** How many faults are left that the work is expected to reach. */
  get listedLeft(): number {
    return this.#listed.filter(({ unreported }) => !unreported).length;
  }

  get randomLeft(): number {
    return this.#random.length;
  }

  /** Whether the work has ever reached a point at which a random fault can be injected. */
  get takesRandomFaults(): boolean {
    return this.#hits > 0;
  }

  arm(fault: Fault, root: string): void {
    const own = { ...fault };
    this.#armed.set(own, { root, calls: new CallCounter() });
    this.#listed.push(own);
  }

  take(failpoint: Failpoint): Fault | undefined {
    const place = this.#calls.count(failpoint, failpoint.session);
    // Every fault is tested, so that each armed one counts this call.
    const [due] = this.#listed.filter((fault) => this.#isDue(fault, failpoint, place));
    if (place.isFirstHit && takesRandomFaults(failpoint)) this.#hits += 1;
    if (due) return this.#listed.splice(this.#listed.indexOf(due), 1)[0];

    const [next] = this.#random;
    if (!next || next.after > this.#hits || !takesRandomFaults(failpoint)) return undefined;
    this.#random.shift();
    const { point, tool } = failpoint;
    const { after: _, plugin, ...fault } = next;
    const targets = fault.targets.map((target) => (target === "tool" && !tool ? plugin : target));
    return { ...fault, targets, point, tool, nth: place.ofTool, optional: true };
  }

  /** Schedules a fault again, because its chance passed before it could be injected. */
  putBack(fault: Fault, lackedTarget: boolean): void {
    if (lackedTarget) this.#lackedTarget.add(fault);
    // Another session's fault has killed the worker at this point, which a step's session may not reach again.
    else if (this.#armed.has(fault) && fault.point !== "inside-tool") fault.optional = true;
    this.#listed.unshift(fault);
  }

  #isDue(fault: Fault, failpoint: Failpoint, inSession: Place): boolean {
    const { point, session, tool, plugin } = failpoint;
    const armed = this.#armed.get(fault);
    if (fault.point !== point || (armed && session && rootOf(session) !== armed.root)) return false;
    const { ofAny, ofTool } = armed?.calls.count(failpoint) ?? inSession;
    const lacks = (target: string): boolean =>
      target === "tool" ? !(tool ?? plugin) : target === "harness" && !session;
    return (
      (fault.session ?? session) === session &&
      (fault.tool ?? tool) === tool &&
      (fault.tool ? ofTool : ofAny) >= fault.nth &&
      !fault.targets.some(lacks)
    );
  }
}

/** A random fault lands inside a tool, or after any commit, only by its delay. */
function takesRandomFaults({ point }: Failpoint): boolean {
  if (point === "inside-tool" || point === "during-undo") return false;
  return isModelFailpoint(point) || isToolFailpoint(point) || point === "during-timer";
}
