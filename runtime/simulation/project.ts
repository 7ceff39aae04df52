// A user's project as a simulation sees it: the config, the stubs and the folder in which tools run.
// `simulate` starts one system from it, and `checkAgent` starts one for each case.

import { mkdirSync, mkdtempSync, readFileSync, realpathSync, rmSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { basename, isAbsolute, join, relative, resolve } from "node:path";
import { isMainThread } from "node:worker_threads";
import { z } from "zod";
import { chartFilesIn } from "../../actors/harness/team/named-agents.ts";
import type { Script, ScriptedReply, ScriptView } from "../../actors/model/scripted.ts";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { LogosError, toError } from "../../protocol/errors.ts";
import { resetFolder } from "../check/scratch-folder.ts";
import { callable } from "../config/options.ts";
import type { Settings } from "../config/schema.ts";
import { withRaisedLimits } from "../drill/faults.ts";
import { settingsFor } from "../drill/plan.ts";
import { loadModule } from "../entry/load-module.ts";
import type { Substitutes } from "../modules/loader.ts";
import { programFile } from "../programs.ts";
import { CoverageRecorder } from "../steps/coverage.ts";
import { withScript } from "../steps/replies.ts";
import type { SimulatedSystem, SystemDeps } from "./system/system.ts";
import type { Stub } from "./types.ts";

export const simulationFields = {
  config: z.unknown().default("logos.json"),
  script: z
    .union([z.string(), z.array(z.unknown()), callable()], "expected a script or a path")
    .optional(),
  stubs: z.record(z.string(), callable<Stub>()).default({}),
  allowOutward: z.boolean().default(false),
  from: z.string().optional(),
  folder: z.string().optional(),
};

type Checked = z.output<z.ZodObject<typeof simulationFields>> & {
  /** For `logos check`: the plugins get these variables in place of the config's, and outward tools fail. */
  checkEnv?: Record<string, string>;
};

/** Answers the model's calls in one system. It returns nothing to leave one to the project's script. */
export type Replier = (view: ScriptView) => ScriptedReply | undefined;

const virtual = (name: string): string => `/simulated/${name}.js`;
/** A drill's limits are raised by its faults. A simulation's steps are not known in advance. */
const roomForKills = 1000;
/** All simulations share the bundle's one current machine, and the working folder. */
const runs = new SerialQueue();

/** Runs `work` in the caller's own working folder, which another simulation may just now have left. */
export function inOwnFolder<T>(work: () => T | Promise<T>): Promise<T> {
  return runs.run(async () => work());
}

export class Project {
  readonly folder: string;
  readonly coverage = new CoverageRecorder();
  /** The plugins that cannot run in this process: programs, MCP servers and `mounts`. */
  readonly leftOut: string[] = [];
  /** Whether the model has a script of the user's. */
  readonly hasScript: boolean;
  readonly settings: Settings;
  readonly #options: Checked;
  readonly #scratch: string;
  /** What each file that exists only in the simulation exports. */
  readonly #virtual = new Map<string, () => unknown>();
  readonly #texts = new Map<string, string | undefined>();
  readonly #script: string | Script | undefined;
  /** Why the system must stop, though the tool's caller was given only an error. */
  #refusal: LogosError | undefined;
  /** The system that was last started, until it is stopped. */
  #system: SimulatedSystem | undefined;
  readonly #hostEnv = { ...process.env } as Record<string, string>;

  constructor(options: Checked) {
    const given = settingsFor({ config: options.config });
    const { from, folder, script } = options;
    // The fake timers of Vitest, Jest and Sinon all have this property.
    if ("clock" in setImmediate)
      throw new LogosError(
        "bad_usage",
        "A simulation has its own clock, and cannot run under fake timers.",
      );
    for (const each of [from, folder])
      if (each !== undefined && !statSync(each, { throwIfNoEntry: false })?.isDirectory())
        throw new LogosError("bad_usage", `There is no folder ${resolve(each)}.`);
    if (from !== undefined && folder !== undefined)
      throw new LogosError("bad_usage", 'A "folder" is used as it is, so leave out "from".');
    if (!isMainThread && resolve(folder ?? "/none") !== process.cwd()) {
      const advice = 'Run the tests in processes, or give folder: "." to run the tools here.';
      throw new LogosError(
        "bad_usage",
        `A worker thread cannot change its working folder. ${advice}`,
      );
    }
    const model = typeof given.model === "string" ? given.models[given.model] : given.model;
    const own = typeof script === "string" ? resolve(script) : (script as Script | undefined);
    this.#script =
      own ?? (model?.provider === "scripted" ? (model.script as string | Script) : undefined);
    this.hasScript = this.#script !== undefined;
    this.#options = { ...options, from: from && resolve(from) };
    this.#scratch = realpathSync(mkdtempSync(join(tmpdir(), "logos-simulation-")));
    this.folder = folder === undefined ? join(this.#scratch, "folder") : resolve(folder);
    this.settings = this.#simulated(given);
  }

  /** Stops the last system, and starts one with an empty home and a fresh folder. */
  async start(
    replier: Replier,
    { seed = 0, resetsPlugins = false } = {},
  ): Promise<SimulatedSystem> {
    const { from, folder, checkEnv } = this.#options;
    await this.stop();
    const bundle: typeof import("./system/index.ts") = createRequire(import.meta.url)(
      programFile("simulator"),
    );
    if (folder === undefined) resetFolder(this.folder, from);
    const deps: SystemDeps = {
      settings: this.settings,
      env: { ...this.#hostEnv, ...(checkEnv && { HOME: this.folder, USERPROFILE: this.folder }) },
      hostEnv: this.#hostEnv,
      seed,
      resetsPlugins,
      coverage: this.coverage,
      readFile: (path) => this.#read(path),
      load: (file, text, substitutes) =>
        file === virtual("script")
          ? this.#loadScript(replier, substitutes)
          : this.#load(file, text, substitutes),
      stubFor: (name, { effect = "outward" }) => this.#stubFor(name, effect === "outward"),
    };
    const system = new bundle.SimulatedSystem(deps);
    this.#system = system;
    await this.run(() => system.start());
    return system;
  }

  /** Runs one of a system's methods, in the tools' folder. */
  run<T>(work: () => Promise<T>): Promise<T> {
    return runs.run(async () => {
      const before = process.cwd();
      const moves = before !== this.folder;
      if (moves) process.chdir(this.folder);
      const [settled] = await Promise.allSettled([work()]);
      if (moves) process.chdir(before);
      const refusal = this.#refusal;
      this.#refusal = undefined;
      if (refusal) throw refusal;
      if (settled.status === "fulfilled") return settled.value;
      throw outsideBundle(settled.reason);
    });
  }

  isStubbed(tool: string): boolean {
    return Object.hasOwn(this.#options.stubs, tool);
  }

  async close(): Promise<void> {
    await this.stop().finally(() => rmSync(this.#scratch, { recursive: true, force: true }));
  }

  async stop(): Promise<void> {
    const system = this.#system;
    this.#system = undefined;
    if (system) await this.run(() => system.stop());
  }

  #simulated(given: Settings): Settings {
    const { stubs, checkEnv } = this.#options;
    const plugins: Record<string, object> = {};
    for (const [name, plugin] of Object.entries(given.plugins)) {
      // The reminders are kept by the simulated supervisor, so their plugin runs as it is.
      if ("builtin" in plugin && plugin.builtin === "reminders") {
        plugins[name] = plugin;
        continue;
      }
      const path = "path" in plugin ? plugin.path : this.#builtIn(name, plugin, given);
      const { restart, maxRestarts, env } = plugin as Record<string, unknown>;
      if (path) plugins[name] = { path, restart, maxRestarts, env: checkEnv ?? env ?? {} };
      else this.leftOut.push(name);
    }
    // A stub whose tool no loaded plugin has stands for a tool of one that is left out.
    if (this.leftOut.length > 0 && Object.keys(stubs).length > 0) {
      const tools = Object.fromEntries(Object.keys(stubs).map((name) => [name, { run() {} }]));
      plugins.stubs = { path: this.#provide("stubs", () => ({ tools })), env: {} };
    }
    const hasModel = given.model !== undefined || Object.keys(given.models).length > 0;
    const needsModel = hasModel || this.hasScript || chartFilesIn(given).length === 0;
    const scripted = needsModel
      ? withScript(
          given,
          this.#provide("script", () => {}),
        )
      : given;
    return withRaisedLimits(roomForKills, {
      ...scripted,
      plugins: plugins as Settings["plugins"],
      supervision: { ...given.supervision, spares: 0, workers: 1, groups: [] },
      cluster: undefined,
      drill: { url: "", token: "", outward: true },
    });
  }

  #builtIn(name: string, plugin: Settings["plugins"][string], given: Settings): string | undefined {
    if ("builtin" in plugin && plugin.builtin === "memory") {
      const load = () => import("../../actors/builtin/memory.ts");
      return this.#provide(`memory-${name}`, async () => (await load()).memoryPlugin);
    }
    if (!("root" in plugin)) return undefined;
    const home = join(this.#scratch, "home");
    mkdirSync(home, { recursive: true });
    if (plugin.builtin === "skills") {
      const { resultChars } = given.limits;
      const options = { ...plugin, home, resultChars };
      return this.#provide(`skills-${name}`, async () =>
        (await import("../../actors/builtin/skills/plugin.ts")).skillsPlugin(options, () => {}),
      );
    }
    // The `files` plugin gets a root in the tools' folder, so that it never writes to the project.
    const inside = relative(given.folder, plugin.root);
    const root = join(
      this.folder,
      inside.startsWith("..") || isAbsolute(inside) ? basename(inside) : inside,
    );
    return this.#provide(`files-${name}`, async () => {
      mkdirSync(root, { recursive: true });
      return (await import("../../actors/builtin/files.ts")).filesPlugin(root, home);
    });
  }

  #provide(name: string, exported: () => unknown): string {
    this.#virtual.set(virtual(name), exported);
    this.#texts.set(virtual(name), "");
    return virtual(name);
  }

  #read(path: string): string | undefined {
    if (this.#texts.has(path) || /^[/\\](proc|simulated)[/\\]/.test(path))
      return this.#texts.get(path);
    const isFile = statSync(path, { throwIfNoEntry: false })?.isFile();
    this.#texts.set(path, isFile ? readFileSync(path, "utf8") : undefined);
    return this.#texts.get(path);
  }

  async #load(file: string, text: string | undefined, substitutes: Substitutes): Promise<unknown> {
    const provided = this.#virtual.get(file);
    return provided
      ? provided()
      : loadModule(file, join(this.#scratch, "home"), { text, afresh: true, substitutes });
  }

  async #loadScript(replier: Replier, substitutes: Substitutes): Promise<unknown> {
    const own = this.#script;
    const script = typeof own === "string" ? await this.#load(own, undefined, substitutes) : own;
    const next = (view: ScriptView): unknown => {
      if (typeof script === "function") return script(view);
      const nth = view.messages.filter(({ role }) => role === "assistant").length;
      if (Array.isArray(script) && nth < script.length) return script[nth];
      throw new Error(
        script ? "it has no more replies." : 'a simulation asks no live model. Give it a "script".',
      );
    };
    return (view: ScriptView) => replier(view) ?? next(view);
  }

  #stubFor(name: string, isOutward: boolean): Stub | undefined {
    const { stubs, allowOutward, checkEnv } = this.#options;
    if (this.isStubbed(name)) return stubs[name];
    if (!isOutward || allowOutward) return undefined;
    return () => {
      const why = `The simulation stopped before ${name}, which is outward, so it cannot be taken back.`;
      if (!checkEnv)
        this.#refusal = new LogosError("bad_usage", `${why} Give it a stub, or add allowOutward.`);
      throw new Error("an outward tool is never called in a check");
    };
  }
}

/** The bundle has its own `LogosError`, so an error is thrown again as the class that a user can import. */
function outsideBundle(error: unknown): unknown {
  if (!(error instanceof Error) || error.name !== "LogosError") return error;
  return Object.assign(toError(error as LogosError), "isRefusal" in error && { isRefusal: true });
}
