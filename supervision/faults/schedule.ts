// Decides which of a drill's faults is due at a failpoint, for `FaultInjector`. Listed faults come
// before random ones. A call that reaches the same failpoint again, after a recovery, is not
// counted twice.
import type { Failpoint } from "../../actors/node/failpoints.ts";
import type { Fault } from "./fault.ts";
import type { RandomFault } from "./random-faults.ts";

export class FaultSchedule {
  readonly #listed: Fault[];
  readonly #random: RandomFault[];
  /** The calls that have reached each failpoint in each session, with their order. */
  readonly #calls = new Map<string, Map<string, number>>();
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
        : `no call got there${hint}`;
      return { fault, why };
    });
  }

  get listedLeft(): number {
    return this.#listed.length;
  }

  get randomLeft(): number {
    return this.#random.length;
  }

  take(failpoint: Failpoint): Fault | undefined {
    const { point, session, tool } = failpoint;
    const ofAny = this.#countCall(failpoint, "");
    const ofTool = tool ? this.#countCall(failpoint, tool) : ofAny;
    if (ofAny.first) this.#hits += 1;

    const index = this.#listed.findIndex(
      (fault) =>
        fault.point === point &&
        (fault.session ?? session) === session &&
        (fault.tool ?? tool) === tool &&
        (fault.tool ? ofTool : ofAny).nth >= fault.nth,
    );
    if (index >= 0) return this.#listed.splice(index, 1)[0];

    const [next] = this.#random;
    if (!next || next.after > this.#hits) return undefined;
    this.#random.shift();
    const { after: _, plugin, ...fault } = next;
    const targets = fault.targets.map((target) => (target === "tool" && !tool ? plugin : target));
    return { ...fault, targets, point, tool, nth: ofTool.nth, optional: true };
  }

  /** Schedules a fault again, because its chance passed before it could be injected. */
  putBack(fault: Fault, lackedTarget: boolean): void {
    if (lackedTarget) this.#lackedTarget.add(fault);
    this.#listed.unshift(fault);
  }

  #countCall({ point, session, call }: Failpoint, tool: string): { nth: number; first: boolean } {
    const key = `${session} ${point} ${tool}`;
    const calls = this.#calls.get(key) ?? new Map<string, number>();
    const known = calls.get(call);
    const nth = known ?? calls.size + 1;
    this.#calls.set(key, calls.set(call, nth));
    return { nth, first: known === undefined };
  }
}
