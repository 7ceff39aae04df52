// Writes the assembly's stream, which records the plugins that are mounted. `Assembly` commits each
// change through the `AssemblyWriter` before acting on it. Each plugin's environment and last offer
// are kept as attachments, so they stay out of the entries.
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

/**
 * A plugin's saved environment. Unless it is `own`, the config's is used for as long as the config
 * has the plugin.
 */
export type SavedEnv = { own: boolean; env: MountConfig["env"]; beforeSwap?: SavedEnv };

export type PluginVersion = { source: PluginSource; savedEnv: SavedEnv };

export type Offer = Pick<ExpectedNode, "provides" | "needs" | "stream">;

const offerKey = (name: string): string => `${name}:offer`;
const emptyEnv: SavedEnv = { own: false, env: {} };

export class AssemblyWriter {
  /** Shows only what has been committed. */
  readonly state: AssemblyState;
  readonly changes: ChangeSignal;
  readonly #writer: StreamWriter<AssemblyState, AssemblyBody>;
  readonly #envs = new Map<string, SavedEnv>();
  readonly #offers = new Map<string, Offer>();

  private constructor(state: AssemblyState, writer: Writer) {
    this.state = state;
    this.#writer = new StreamWriter(state, writer);
    this.changes = this.#writer.changes;
  }

  static async open(transcript: Transcript): Promise<AssemblyWriter> {
    const writer = await transcript.claim(assemblyStream);
    const state = await new AssemblyState().replay(transcript);
    const assembly = new AssemblyWriter(state, writer);
    for (const [name, { source }] of state.mounts) {
      const savedEnv = await writer.attachment(name);
      if (savedEnv) assembly.#envs.set(name, savedEnv as SavedEnv);
      const offer = source.machine && (await writer.attachment(offerKey(name)));
      if (offer) assembly.#offers.set(name, offer as Offer);
    }
    return assembly;
  }

  get epoch(): number {
    return this.#writer.epoch;
  }

  /** Returns the plugin's mount, unless the plugin is leaving. */
  mounted(name: string): Mount | undefined {
    const mount = this.state.mounts.get(name);
    return mount?.leaving ? undefined : mount;
  }

  version(name: string): PluginVersion {
    const mount = this.state.mounts.get(name);
    if (!mount) throw unknownPlugin(name);
    const { own, env } = this.#envs.get(name) ?? emptyEnv;
    return { source: mount.source, savedEnv: { own, env } };
  }

  /** Returns a pinned plugin's last offer, so that its calls can wait for its machine. */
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

  /** Returns the plugins whose config entry differs from the one that was last applied. */
  configEdits({ configured }: SystemSpec): { removed: string[]; changed: string[] } {
    const applied = this.state.configured;
    return {
      removed: [...applied.keys()].filter((name) => !configured.has(name)),
      changed: [...configured.keys()].filter(
        (name) => configured.get(name)?.digest !== applied.get(name),
      ),
    };
  }

  /** Commits all the config's edits at once. This is for startup, when no plugin is running yet. */
  applyConfigEdits(systemSpec: SystemSpec): Promise<void> {
    const { removed, changed } = this.configEdits(systemSpec);
    const leaving = removed.flatMap((name) => this.#subtree(name));
    const entries = [...systemSpec.configured].filter(([name]) => changed.includes(name));
    const bodies: AssemblyBody[] = [
      ...leaving.map((name) => ({ type: "leaving", name }) as const),
      ...removed.map((name) => ({ type: "config", name }) as const),
    ];
    for (const [name, { source, digest }] of entries) {
      const type = this.mounted(name) && !leaving.includes(name) ? "swap" : "mount";
      bodies.push({ type, name, source }, { type: "config", name, digest });
    }
    return this.commit(
      () => bodies,
      entries.map(([name, config]) => [name, versionFromConfig(config).savedEnv]),
    );
  }

  trySwap(name: string, { source, savedEnv }: PluginVersion): Promise<void> {
    const env = { ...savedEnv, beforeSwap: this.version(name).savedEnv };
    return this.commit(() => [{ type: "swap", name, source, tentative: true }], [[name, env]]);
  }

  revertSwap(name: string): Promise<void> {
    const source = this.state.mounts.get(name)?.previous;
    const env = this.#envs.get(name)?.beforeSwap ?? emptyEnv;
    return this.commit(() => (source ? [{ type: "swap", name, source }] : []), [[name, env]]);
  }

  /** Begins to unmount a plugin and all its descendants. */
  markLeaving(name: string, request?: string): Promise<void> {
    return this.commit(() =>
      this.#subtree(name).map((each) => ({ type: "leaving", name: each, request })),
    );
  }

  /**
   * Commits what `build` returns. No other commit runs in between, so what `build` checks of the
   * state still holds.
   */
  commit(build: () => AssemblyBody[], envs: [string, SavedEnv][] = []): Promise<void> {
    return this.#writer.commit((batch) => {
      const bodies = build();
      if (bodies.length === 0) return;
      const gone = bodies.flatMap((body) => (body.type === "unmounted" ? body.name : []));
      for (const body of bodies) batch.add(body);
      for (const key of [...gone, ...gone.map(offerKey)]) batch.release(key);
      for (const [name, savedEnv] of envs) batch.attach(name, savedEnv);
      batch.afterCommit(() => {
        for (const name of gone) {
          this.#envs.delete(name);
          this.#offers.delete(name);
        }
        for (const [name, savedEnv] of envs) this.#envs.set(name, savedEnv);
      });
    });
  }

  close(): Promise<void> {
    return this.#writer.close();
  }

  #subtree(name: string): string[] {
    if (!this.state.mounts.has(name)) return [];
    return [name, ...this.state.childrenOf(name).flatMap((child) => this.#subtree(child))];
  }
}

/**
 * Returns the version for a config entry. Its saved environment is used to reverse the mount after
 * the entry has left the config. Only values that refer to a variable are saved, because any other
 * may be a secret.
 */
export function versionFromConfig({ source, env }: MountConfig): PluginVersion {
  const references = Object.entries(env).filter(
    ([name, value]) => /\$\{.+\}/.test(value) && !name.includes(":"),
  );
  return { source, savedEnv: { own: false, env: Object.fromEntries(references) } };
}

export function unknownPlugin(name: string): LogosError {
  const message = `No plugin "${name}" is mounted. \`logos ps\` lists them.`;
  return new LogosError("unknown_plugin", message);
}
