import type { ScriptView } from "../../actors/model/scripted.ts";
import { createHandle } from "../../runtime/api/facade.ts";
import { Client } from "../../runtime/client/client.ts";
import { checkConfig, type Settings } from "../../runtime/config/schema.ts";
import type { Config, Logos } from "../../runtime/index.ts";
import { Machine } from "../../runtime/simulation/machine/machine.ts";
import type { SimProcess } from "../../runtime/simulation/machine/process.ts";
import { setTimeout as sleep } from "../../runtime/simulation/stand-ins/timers.ts";
import { Home } from "../../supervision/local/home.ts";
import { type PluginVersion, pluginOf } from "../calculus/component.ts";
import { type Environment, isTarget, lengthOf, recoveryLength } from "../calculus/environment.ts";
import type { Fault, Step } from "../calculus/schedule.ts";
import followPrompt from "../calculus/script.ts";

const folder = "/project";
const home = `${folder}/.logos`;
const script = `${folder}/script.ts`;
const longestClockStepMs = 5000;
/** Checked configs are cached, since checking one takes as long as a whole step. */
const checked = new Map<string, Settings>();

/** A whole system on a simulated machine, with one client. */
export class SimEnvironment implements Environment {
  readonly machine: Machine;
  readonly client: SimProcess;
  /** All that the model has been shown, by any of its processes. */
  readonly views: ScriptView[] = [];

  /**
   * With `other`, the disk is a copy of what that environment would leave if it were killed now.
   */
  constructor(other?: SimEnvironment) {
    this.machine = new Machine(0, other?.machine.disk.copy());
    for (const [file, load] of other?.machine.modules ?? []) this.machine.modules.set(file, load);
    this.client = this.machine.spawn("client");
    this.provide(script, () => (view: ScriptView) => {
      this.views.push(structuredClone(view));
      return followPrompt(view);
    });
  }

  run<T>(work: () => Promise<T>): Promise<T> {
    return this.machine.run(this.client, work);
  }

  async start(config: Config): Promise<Logos> {
    return createHandle(await this.open(config));
  }

  open(config: Config): Promise<Client> {
    const whole = {
      model: { provider: "scripted", script },
      supervision: { spares: 0, workers: 2 },
      ...config,
    };
    const key = JSON.stringify(whole);
    const settings = checked.get(key) ?? checkConfig(whole, { folder });
    checked.set(key, settings);
    return Client.open({ home: new Home(home), settings: () => settings, hold: "program" });
  }

  plugin(components: string[], version: PluginVersion): string {
    return this.provide(`${folder}/${components.join("")}${version}.ts`, () =>
      pluginOf(components, version),
    );
  }

  world(): [string, string][] {
    return [...this.machine.disk.files].flatMap(([path, text]) =>
      path.startsWith("world/") ? [[path.slice("world/".length), text]] : [],
    );
  }

  runStep<T>(step: Step, work: () => Promise<T>): Promise<{ value: T; killed: string[] }> {
    return this.runWithFaults({ ...step, length: lengthOf(step) }, work);
  }

  /**
   * Runs `work`, and injects each fault before the effect that it names. `length` is about how many
   * effects the work has, and `onEffect` is called for each.
   */
  async runWithFaults<T>(
    { length, seed, ...step }: Pick<Step, "faults" | "seed"> & { length: number },
    work: () => Promise<T>,
    onEffect?: () => void,
  ): Promise<{ value: T; killed: string[] }> {
    const { machine } = this;
    const faults = [...step.faults];
    const killed: string[] = [];
    const countdownFor = (length: number): number =>
      Math.floor(((faults[0]?.at ?? 0) * length) / 100);
    let countdown = countdownFor(length);
    machine.reseed(seed);
    machine.progress();
    machine.beforeEffect = (actor) => {
      onEffect?.();
      const fault = countdown-- === 0 && faults.shift();
      if (!fault) return;
      countdown = countdownFor(recoveryLength);
      killed.push(...this.injectFault(fault, actor));
    };
    const value = await work();
    machine.beforeEffect = () => {};
    for (const fault of faults) killed.push(...this.injectFault(fault, this.client));
    return { value, killed };
  }

  wait(ms: number): Promise<void> {
    return sleep(ms);
  }

  pidOf(id: string): number | undefined {
    return [...this.machine.processes.values()].find((each) => each.id === id)?.pid;
  }

  /**
   * Injects one fault, and returns the ids of the nodes that it killed. `client` is never killed.
   */
  injectFault({ action, target }: Omit<Fault, "at">, actor = this.client): string[] {
    const { machine, client } = this;
    const hits = (process: SimProcess): boolean =>
      action === "power cut" ||
      (target === "actor" ? process === actor : isTarget(process.id, target));
    const targeted = [...machine.processes.values()].filter(hits);
    switch (action) {
      case "stall":
        for (const each of targeted) each.stalledUntil = machine.now + 1500 * machine.random() ** 2;
        break;
      case "cut":
        for (const each of targeted) machine.cutOff(each);
        break;
      case "step clock": {
        const stepMs = longestClockStepMs * (2 * machine.random() - 1) ** 3;
        if (target === "all") machine.stepClocks(stepMs);
        else for (const { clock } of targeted) clock.offsetMs += stepMs;
        break;
      }
      case "fail reads":
      case "fail writes":
        machine.disk.errors.push({
          of: action === "fail reads" ? "read" : "write",
          count: 1 + Math.floor(3 * machine.random() ** 2),
          hits: (process) => process !== client && hits(process),
        });
        break;
      default:
        for (const each of targeted) if (each !== client) machine.signal(each.pid, "SIGKILL");
        if (action === "power cut") machine.disk.losePower(home, () => machine.random());
    }
    return targeted.filter(({ alive }) => !alive).map(({ id }) => id);
  }

  /** Creates a file whose default export is what `load` returns. */
  provide(file: string, load: () => unknown): string {
    this.machine.modules.set(file, load);
    this.machine.disk.files.set(file, "");
    return file;
  }
}
