import {
  type AssemblyBody,
  AssemblyFold,
  assemblyStream,
  type Mount,
} from "../store/assembly-fold.ts";
import type { Attachments, Transcript, Writer } from "../store/transcript.ts";
import type { PluginSpec, SystemPlan } from "./plan.ts";

/** One that is not its `own` is the config's, for as long as the config has the plugin. */
export type KeptEnv = { own: boolean; env: PluginSpec["env"] };

/** The writer of the assembly stream. The fold shows only what has been committed. */
export class AssemblyRecord {
  readonly fold: AssemblyFold;
  readonly #writer: Writer;
  readonly #envs: Map<string, KeptEnv>;
  #queue: Promise<unknown> = Promise.resolve();

  private constructor(fold: AssemblyFold, writer: Writer, envs: Map<string, KeptEnv>) {
    this.fold = fold;
    this.#writer = writer;
    this.#envs = envs;
  }

  static async open(transcript: Transcript): Promise<AssemblyRecord> {
    const writer = await transcript.claim(assemblyStream);
    const fold = await new AssemblyFold().catchUp(transcript);
    const envs = new Map<string, KeptEnv>();
    for (const name of fold.mounts.keys()) {
      const kept = await writer.attachment(name);
      if (kept) envs.set(name, kept as KeptEnv);
    }
    return new AssemblyRecord(fold, writer, envs);
  }

  /** Unless it is leaving. */
  mounted(name: string): Mount | undefined {
    const mount = this.fold.mounts.get(name);
    return mount?.leaving ? undefined : mount;
  }

  keptEnv(name: string): KeptEnv {
    return this.#envs.get(name) ?? { own: false, env: {} };
  }

  envOf(name: string, { configured }: SystemPlan, kept = this.keptEnv(name)): KeptEnv["env"] {
    return kept.own ? kept.env : (configured.get(name)?.env ?? kept.env);
  }

  /** The names whose entry in the config is not the one that was last followed. Removals first. */
  edited({ configured }: SystemPlan): string[] {
    const removed = [...this.fold.configured.keys()].filter((name) => !configured.has(name));
    const others = [...configured].filter(
      ([name, now]) => now.digest !== this.fold.configured.get(name),
    );
    return [...removed.reverse(), ...others.map(([name]) => name)];
  }

  /** The entries that begin to unmount a plugin and everything beneath it. */
  leaving(name: string, request?: string): AssemblyBody[] {
    if (!this.fold.mounts.has(name)) return [];
    const beneath = this.fold.childrenOf(name).flatMap((child) => this.leaving(child));
    return [{ type: "leaving", name, request }, ...beneath];
  }

  /** Runs `build` alone, so that what it checks of the fold still holds when it is committed. */
  commit(build: () => AssemblyBody[], envs: [string, KeptEnv][] = []): Promise<void> {
    const done = this.#queue.then(async () => {
      const bodies = build();
      if (bodies.length === 0) return;
      const release = bodies.flatMap((body) => (body.type === "unmounted" ? body.name : []));
      const attachments: Attachments = { attach: envs, release };
      for (const entry of await this.#writer.append(bodies, attachments)) this.fold.apply(entry);
      for (const name of release) this.#envs.delete(name);
      for (const [name, kept] of envs) this.#envs.set(name, kept);
    });
    this.#queue = done.catch(() => {});
    return done;
  }

  async close(): Promise<void> {
    await this.#queue;
    await this.#writer.close();
  }
}

/**
 * For reversing a mount after its entry has gone from the config. A value that names a variable is
 * kept. Any other may be a secret itself.
 */
export function envFromConfig({ env }: PluginSpec): KeptEnv {
  const references = Object.entries(env).filter(([, value]) => /\$\{\w+\}/.test(value));
  return { own: false, env: Object.fromEntries(references) };
}
