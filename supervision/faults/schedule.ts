import type { Failpoint } from "../../actors/node/failpoints.ts";
import type { Fault } from "./fault.ts";
import type { RandomFault } from "./random-faults.ts";

/** Says which fault is due at a moment. A call that comes round again is not counted again. */
export class FaultSchedule {
  readonly #listed: Fault[];
  readonly #drawn: RandomFault[];
  /** The calls of one session that have reached one point, in order. */
  readonly #calls = new Map<string, Map<string, number>>();
  readonly #unaimed = new WeakSet<Fault>();
  #arrivals = 0;

  constructor(listed: Fault[], drawn: RandomFault[]) {
    this.#listed = [...listed];
    this.#drawn = [...drawn];
  }

  /** Listed faults that have not been made. */
  get missed(): { fault: Fault; why: string }[] {
    return this.#listed.map((fault) => {
      const hint = /-tool|-reply/.test(fault.point) ? ", and a Python or Go tool never does" : "";
      const why = this.#unaimed.has(fault)
        ? "its target had no process"
        : `no call got there${hint}`;
      return { fault, why };
    });
  }

  get listedLeft(): number {
    return this.#listed.length;
  }

  get randomLeft(): number {
    return this.#drawn.length;
  }

  take(moment: Failpoint): Fault | undefined {
    const { point, session, tool } = moment;
    const ofAny = this.#place(moment, "");
    const ofTool = tool ? this.#place(moment, tool) : ofAny;
    if (ofAny.first) this.#arrivals += 1;

    const index = this.#listed.findIndex(
      (fault) =>
        fault.point === point &&
        (fault.session ?? session) === session &&
        (fault.tool ?? tool) === tool &&
        (fault.tool ? ofTool : ofAny).nth >= fault.nth,
    );
    if (index >= 0) return this.#listed.splice(index, 1)[0];

    const [next] = this.#drawn;
    if (!next || next.after > this.#arrivals) return undefined;
    this.#drawn.shift();
    const { after: _, plugin, ...fault } = next;
    const targets = fault.targets.map((target) => (target === "tool" && !tool ? plugin : target));
    return { ...fault, targets, point, tool, nth: ofTool.nth, optional: true };
  }

  /** For a fault whose moment passed before it could be made. */
  putBack(fault: Fault, lackedTarget: boolean): void {
    if (lackedTarget) this.#unaimed.add(fault);
    this.#listed.unshift(fault);
  }

  #place({ point, session, call }: Failpoint, tool: string): { nth: number; first: boolean } {
    const key = `${session} ${point} ${tool}`;
    const calls = this.#calls.get(key) ?? new Map<string, number>();
    const known = calls.get(call);
    const nth = known ?? calls.size + 1;
    this.#calls.set(key, calls.set(call, nth));
    return { nth, first: known === undefined };
  }
}
