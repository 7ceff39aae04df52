import { isDeepStrictEqual } from "node:util";
import type { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { LogosError } from "../../protocol/errors.ts";
import { toJson } from "../../protocol/json.ts";
import type { ExpectedNode } from "../../protocol/messages.ts";
import type { Transcript, Writer } from "../../store/stream/transcript.ts";
import { StreamWriter } from "../../store/stream/writer.ts";
import {
  type AssemblyBody,
  AssemblyState,
  assemblyStream,
  type Mount,
  type PluginSource,
} from "../../store/system/assembly-state.ts";
import type { MountConfig, SystemSpec } from "../specs.ts";

/** One that is not its `own` is the config's, for as long as the config has the plugin. */
export type KeptEnv = { own: boolean; env: MountConfig["env"]; beforeSwap?: KeptEnv };

export type PluginVersion = { source: PluginSource; kept: KeptEnv };

export type Offer = Pick<ExpectedNode, "provides" | "needs" | "stream">;

const offerKey = (name: string): string => `${name}:offer`;
const noEnv: KeptEnv = { own: false, env: {} };

/** The writer of the assembly stream. The fold shows only what has been committed. */
export class AssemblyWriter {
  readonly state: AssemblyState;
  readonly changes: ChangeSignal;
  readonly #writer: StreamWriter<AssemblyState, AssemblyBody>;
  readonly #envs = new Map<string, KeptEnv>();
  readonly #offers = new Map<string, Offer>();

  private constructor(state: AssemblyState, writer: Writer) {
    this.state = state;
    this.#writer = new StreamWriter(state, writer);
    this.changes = this.#writer.changes;
  }

  static async open(transcript: Transcript): Promise<AssemblyWriter> {
    const writer = await transcript.claim(assemblyStream);
    const state = await new AssemblyState().replay(transcript);
    const record = new AssemblyWriter(state, writer);
    for (const [name, { source }] of state.mounts) {
      const kept = await writer.attachment(name);
      if (kept) record.#envs.set(name, kept as KeptEnv);
      const offer = source.machine && (await writer.attachment(offerKey(name)));
      if (offer) record.#offers.set(name, offer as Offer);
    }
    return record;
  }

  get epoch(): number {
    return this.#writer.epoch;
  }

  /** Unless it is leaving. */
  mounted(name: string): Mount | undefined {
    const mount = this.state.mounts.get(name);
    return mount?.leaving ? undefined : mount;
  }

  version(name: string): PluginVersion {
    const mount = this.state.mounts.get(name);
    if (!mount) throw unknownPlugin(name);
    const { own, env } = this.#envs.get(name) ?? noEnv;
    return { source: mount.source, kept: { own, env } };
  }

  /** What a pinned plugin last offered, so that its calls can wait for a machine that is not up. */
  offerOf(name: string): Offer | undefined {
    return this.#offers.get(name);
  }

  saveOffer(name: string, { provides, needs, stream }: Offer): Promise<void> {
    const offer = toJson({ provides, needs, stream }, "An offer") as Offer;
    return this.#writer.commit((batch) => {
      if (!this.mounted(name) || isDeepStrictEqual(offer, this.#offers.get(name))) return;
      batch.attach(offerKey(name), offer);
      batch.afterCommit(() => this.#offers.set(name, offer));
    });
  }

  /** The names whose entry in the config is not the one that was last followed. */
  configEdits({ configured }: SystemSpec): { removed: string[]; changed: string[] } {
    const followed = this.state.configured;
    return {
      removed: [...followed.keys()].filter((name) => !configured.has(name)),
      changed: [...configured.keys()].filter(
        (name) => configured.get(name)?.digest !== followed.get(name),
      ),
    };
  }

  /** Applies the config's edits, before anything runs. */
  applyConfigEdits(plan: SystemSpec): Promise<void> {
    const { removed, changed } = this.configEdits(plan);
    const going = removed.flatMap((name) => this.#family(name));
    const entries = [...plan.configured].filter(([name]) => changed.includes(name));
    const bodies: AssemblyBody[] = [
      ...going.map((name) => ({ type: "leaving", name }) as const),
      ...removed.map((name) => ({ type: "config", name }) as const),
    ];
    for (const [name, { source, digest }] of entries) {
      const type = this.mounted(name) && !going.includes(name) ? "swap" : "mount";
      bodies.push({ type, name, source }, { type: "config", name, digest });
    }
    return this.commit(
      () => bodies,
      entries.map(([name, spec]) => [name, versionFromConfig(spec).kept]),
    );
  }

  trySwap(name: string, { source, kept }: PluginVersion): Promise<void> {
    const env = { ...kept, beforeSwap: this.version(name).kept };
    return this.commit(() => [{ type: "swap", name, source, tentative: true }], [[name, env]]);
  }

  revertSwap(name: string): Promise<void> {
    const source = this.state.mounts.get(name)?.previous;
    const env = this.#envs.get(name)?.beforeSwap ?? noEnv;
    return this.commit(() => (source ? [{ type: "swap", name, source }] : []), [[name, env]]);
  }

  /** Begins to unmount a plugin and everything beneath it. */
  markLeaving(name: string, request?: string): Promise<void> {
    return this.commit(() =>
      this.#family(name).map((each) => ({ type: "leaving", name: each, request })),
    );
  }

  /** Runs `build` alone, so that what it checks of the fold still holds when it is committed. */
  commit(build: () => AssemblyBody[], envs: [string, KeptEnv][] = []): Promise<void> {
    return this.#writer.commit((batch) => {
      const bodies = build();
      if (bodies.length === 0) return;
      const gone = bodies.flatMap((body) => (body.type === "unmounted" ? body.name : []));
      for (const body of bodies) batch.add(body);
      for (const key of [...gone, ...gone.map(offerKey)]) batch.release(key);
      for (const [name, kept] of envs) batch.attach(name, kept);
      batch.afterCommit(() => {
        for (const name of gone) {
          this.#envs.delete(name);
          this.#offers.delete(name);
        }
        for (const [name, kept] of envs) this.#envs.set(name, kept);
      });
    });
  }

  close(): Promise<void> {
    return this.#writer.close();
  }

  #family(name: string): string[] {
    if (!this.state.mounts.has(name)) return [];
    return [name, ...this.state.childrenOf(name).flatMap((child) => this.#family(child))];
  }
}

/**
 * Its `env` is for reversing the mount after the entry has gone from the config. A value that names
 * a variable is kept. Any other may be a secret itself.
 */
export function versionFromConfig({ source, env }: MountConfig): PluginVersion {
  const references = Object.entries(env).filter(
    ([name, value]) => /\$\{.+\}/.test(value) && !name.includes(":"),
  );
  return { source, kept: { own: false, env: Object.fromEntries(references) } };
}

export function unknownPlugin(name: string): LogosError {
  const message = `No plugin "${name}" is mounted. \`logos ps\` lists them.`;
  return new LogosError("unknown_plugin", message);
}
