// Injects the kills of a simulation's steps, at the failpoints that a drill has. It also counts each
// tool's runs, and notes every failpoint that was reached, so that a property can aim a kill at it.

import type { Failpoint, FailpointHook } from "../../../actors/node/failpoints.ts";
import { LogosError } from "../../../protocol/errors.ts";
import { isModelNode } from "../../../protocol/names.ts";
import type { Catalog } from "../../../protocol/routing/catalog.ts";
import { ExecutionCounter } from "../../../supervision/faults/execution-counter.ts";
import type { Fault } from "../../../supervision/faults/fault.ts";
import { FaultSchedule } from "../../../supervision/faults/schedule.ts";
import { canBeCalled } from "../../steps/player.ts";
import { type Machine, running } from "../machine/machine.ts";
import type { SimProcess } from "../machine/process.ts";

export class SimulatedFaults {
  readonly hits: Failpoint[] = [];
  readonly counter: ExecutionCounter;
  injected = 0;
  readonly #machine: Machine;
  readonly #client: SimProcess;
  readonly #catalog: () => Catalog | undefined;
  readonly #schedule = new FaultSchedule([], []);
  /** The worker of each session that has a harness. */
  readonly #hosts = new Map<string, SimProcess>();

  constructor(machine: Machine, client: SimProcess, catalog: () => Catalog | undefined) {
    this.#machine = machine;
    this.#client = client;
    this.#catalog = catalog;
    this.counter = new ExecutionCounter((tool) => catalog()?.route(tool)?.effect);
  }

  /** The kills that were set for a point which no work has reached. */
  get waiting(): Fault[] {
    return this.#schedule.missed.map(({ fault }) => fault);
  }

  readonly onFailpoint: FailpointHook = async (message) => {
    const process = running;
    if ("harness" in message && !message.hasEnded) this.#hosts.set(message.harness, process);
    if ("notFound" in message) this.counter.recordNotFound(message.notFound);
    if ("point" in message && process.alive) {
      const hit = { ...message, n: 0, pid: process.pid };
      this.hits.push(message);
      this.counter.recordHit(hit);
      const fault = this.#schedule.take(message);
      const inject = (): void => fault && this.#inject(fault, message, process);
      if (fault?.lagMs === undefined) inject();
      else this.#machine.schedule(this.#client, fault.lagMs, inject);
      if (process.alive) this.counter.recordRelease(hit);
    }
    // The code of a process that was killed must not go on, since it could reach the user's tools.
    return process.alive ? undefined : new Promise<never>(() => {});
  };

  kill(fault: Fault, session: string): void {
    if (fault.point === "inside-tool")
      throw new LogosError(
        "bad_usage",
        "Only a drill can kill at inside-tool. Use before-tool with a delay, such as +10ms.",
      );
    const catalog = this.#catalog();
    if (fault.tool && catalog && !canBeCalled(fault.tool, catalog))
      throw new LogosError("bad_usage", catalog.unknownToolError(fault.tool).message);
    if (fault.step === "armed") this.#schedule.arm(fault, session);
    else this.#inject(fault, { point: fault.point, call: "", session });
  }

  #inject(
    { targets }: Fault,
    { point, session = "", tool = "", plugin }: Failpoint,
    at?: SimProcess,
  ): void {
    const isTarget = (process: SimProcess, target: string): boolean => {
      if (target === "harness") return process === this.#hosts.get(session);
      if (target === "model") return isModelNode(process.id);
      if (target !== "tool") return target === "all" || process.id === target;
      if (plugin || point === "during-undo") return process === at;
      return process.id === this.#catalog()?.route(tool)?.node;
    };
    this.injected += 1;
    for (const process of [...this.#machine.processes.values()]) {
      if (process !== this.#client && targets.some((target) => isTarget(process, target)))
        this.#machine.signal(process.pid, "SIGKILL");
    }
  }
}
