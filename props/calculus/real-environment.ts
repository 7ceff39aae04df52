import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import type { Config, Logos } from "../../runtime/index.ts";
import type { SystemRecord } from "../../supervision/local/home.ts";
import type { PluginVersion } from "./component.ts";
import { type Environment, isTarget, lengthOf, recoveryLength } from "./environment.ts";
import type { Fault, Step } from "./schedule.ts";

const siblingFile = (file: string): string => fileURLToPath(new URL(file, import.meta.url));
/** About how long a real step takes for each write that it makes in the simulation. */
const msPerEffect = 4;
const stallMs = 300;

/** An environment of real processes, real signals and real SQLite, in a scratch folder. */
export class RealEnvironment implements Environment {
  readonly folder = mkdtempSync(join(tmpdir(), "logos-props-"));
  readonly wait = sleep;
  readonly #start: (config: string) => Promise<Logos>;
  #logos: Logos | undefined;

  constructor(start: (config: string) => Promise<Logos>) {
    this.#start = start;
    mkdirSync(join(this.folder, "world"));
  }

  async start(config: Config): Promise<Logos> {
    const model = { provider: "scripted", script: siblingFile("script.ts") };
    this.#logos = await this.#start(
      this.#write("logos.json", JSON.stringify({ model, ...config })),
    );
    return this.#logos;
  }

  plugin(components: string[], version: PluginVersion): string {
    return this.#write(
      `${components.join("")}${version}.ts`,
      `import { pluginOf } from ${JSON.stringify(siblingFile("component.ts"))};
      export default pluginOf(${JSON.stringify(components)}, ${version});`,
    );
  }

  world(): [string, string][] {
    const world = join(this.folder, "world");
    return readdirSync(world).map((name) => [name, readFileSync(join(world, name), "utf8")]);
  }

  async runStep<T>(step: Step, work: () => Promise<T>): Promise<{ value: T; killed: string[] }> {
    const killed: string[] = [];
    const injectAll = async (): Promise<void> => {
      for (const [i, fault] of step.faults.entries()) {
        await sleep((fault.at * (i === 0 ? lengthOf(step) : recoveryLength) * msPerEffect) / 100);
        killed.push(...(await this.#injectFault(fault)));
      }
    };
    const [value] = await Promise.all([work(), injectAll()]);
    return { value, killed };
  }

  async remove(): Promise<void> {
    await this.#logos?.close();
    rmSync(this.folder, { recursive: true, force: true });
  }

  async #injectFault({ action, target }: Fault): Promise<string[]> {
    const targeted = this.#processes().filter(({ id }) => isTarget(id, target));
    const signalAll = (name: string): void => {
      for (const { pid } of targeted) unlessGone(() => process.kill(pid, name));
    };
    signalAll(action === "kill" ? "SIGKILL" : "SIGSTOP");
    if (action === "kill") return targeted.map(({ id }) => id);
    await sleep(stallMs);
    signalAll("SIGCONT");
    return [];
  }

  #processes(): { id: string; pid: number }[] {
    const text = unlessGone(() => readFileSync(join(this.folder, ".logos/system.json"), "utf8"));
    if (!text) return [];
    const { supervisor, children }: SystemRecord = JSON.parse(text);
    return [
      { id: "supervisor", pid: supervisor.pid },
      ...children.map(({ pid, tasks }) => ({ id: tasks[0]?.id ?? "spare", pid })),
    ];
  }

  #write(name: string, text: string): string {
    // Write the file only once, since another process may be reading it.
    const file = join(this.folder, name);
    if (!readdirSync(this.folder).includes(name)) writeFileSync(file, text);
    return file;
  }
}

/** Runs `work`, and ignores the errors of a process that has ended or a system that has stopped. */
function unlessGone<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (/^(ESRCH|ENOENT)$/.test((error as NodeJS.ErrnoException).code ?? "")) return undefined;
    throw error;
  }
}
