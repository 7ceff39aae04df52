import type { Effect } from "../../protocol/messages.ts";
import { StreamState } from "../stream/stream-state.ts";
import type { Entry, Identity, Stream } from "../stream/transcript.ts";

/** How a plugin is supervised, where that is not the default. */
type PluginPolicy = {
  restart?: "permanent" | "transient" | "temporary";
  maxRestarts?: number;
  withinMs?: number;
  hungMs?: number;
  memoryMb?: number;
  lazy?: boolean;
  idleMs?: number;
  /** In a cluster, the only one that may run it. */
  machine?: string;
};

type McpToolRule = boolean | { effect?: Effect; approval?: boolean; timeoutMs?: number };

/** `npx` or `uvx` may have to download it first. */
export const serverStartMs = 120_000;

export type McpOptions = {
  transport: "stdio" | "http" | "sse";
  /** By the server's own names. "*" is for all that are not named. */
  tools: Record<string, McpToolRule>;
  restore?: "replay";
  generation?: number;
  startTimeoutMs?: number;
  maxConcurrentWrites?: number;
  sandboxEnabled?: boolean;
  /** Keys of its entry that would restrict it or sign in to it, and that Logos does not act on. */
  ignoredKeys?: string[];
};

/** What a plugin runs. A path inside the config's folder is relative, so the folder can move. */
export type PluginSource = PluginPolicy &
  (
    | { path: string }
    | { command: string; args: string[] }
    | { builtin: "files"; root: string }
    | { builtin: "mounts" }
    /** How it is reached may hold secrets, so only the scripts among its arguments are named here. */
    | { mcp: McpOptions; scripts: string[] }
  );

/** The keys that are set, and no others, so that it can be spread over the defaults. */
export function policyOf(source: PluginSource): PluginPolicy {
  const { restart, maxRestarts, withinMs, hungMs, memoryMb, lazy, idleMs, machine } = source;
  const policy = { restart, maxRestarts, withinMs, hungMs, memoryMb, lazy, idleMs, machine };
  return Object.fromEntries(Object.entries(policy).filter(([, value]) => value !== undefined));
}

/** A change that is `tentative` is taken back if its plugin fails to start, until it is `kept`. */
type Change = { name: string; source: PluginSource; tentative?: true };

/** `request` is the call that asked. A plugin's `env` may hold secrets, so it is an attachment. */
export type AssemblyBody =
  | Identity
  | ({ type: "mount"; parent?: string; request?: string } & Change)
  | ({ type: "swap" } & Change)
  | { type: "kept"; name: string }
  | { type: "leaving"; name: string; request?: string }
  | { type: "unmounted"; name: string }
  /** The config's entry for this name has been followed. With no digest, it has none. */
  | { type: "config"; name: string; digest?: string };

export type Mount = {
  source: PluginSource;
  parent?: string;
  leaving?: true;
  tentative?: true;
  /** What a tentative swap replaced. */
  previous?: PluginSource;
};

export const assemblyStream: Stream = { kind: "assembly", name: "main" };

/** Which plugins are mounted. Their parents form a tree. */
export class AssemblyState extends StreamState {
  /** Oldest first. */
  readonly mounts = new Map<string, Mount>();
  readonly configured = new Map<string, string>();
  /** For each name, the last call to mount or unmount it, which may be sent again. */
  readonly lastRequest = new Map<string, string | undefined>();

  constructor(name = assemblyStream.name) {
    super({ ...assemblyStream, name });
  }

  childrenOf(name: string): string[] {
    return [...this.mounts].filter(([, { parent }]) => parent === name).map(([child]) => child);
  }

  override copyToCheck(): AssemblyState {
    const copy = new AssemblyState(this.stream.name);
    [copy.id, copy.position] = [this.id, this.position];
    for (const [name, mount] of this.mounts) copy.mounts.set(name, { ...mount });
    return copy;
  }

  protected reduce(raw: Entry): void {
    const entry = raw as Entry<AssemblyBody>;
    switch (entry.type) {
      case "mount": {
        const { name, source, parent, tentative } = entry;
        const before = this.mounts.get(name);
        this.assert("I1", !before || before.leaving, "the name is taken");
        const rooted = !parent || (this.mounts.has(parent) && !this.#descends(parent, name));
        this.assert("I1", rooted, "its parent is not mounted, or is beneath it");
        this.mounts.delete(name);
        this.mounts.set(name, { source, parent, tentative });
        this.lastRequest.set(name, entry.request);
        break;
      }
      case "swap": {
        const { name, source, tentative } = entry;
        const mount = this.#mount(name);
        Object.assign(mount, { source, tentative, previous: tentative && mount.source });
        break;
      }
      case "kept":
        Object.assign(this.#mount(entry.name), { tentative: undefined, previous: undefined });
        break;
      case "leaving":
        this.#mount(entry.name).leaving = true;
        this.lastRequest.set(entry.name, entry.request);
        break;
      case "unmounted":
        this.assert("I1", this.#mount(entry.name).leaving, "it was not leaving");
        this.assert("I1", this.childrenOf(entry.name).length === 0, "its children remain");
        this.mounts.delete(entry.name);
        break;
      case "config":
        if (entry.digest) this.configured.set(entry.name, entry.digest);
        else this.configured.delete(entry.name);
        break;
    }
  }

  #mount(name: string): Mount {
    const mount = this.mounts.get(name);
    this.assert("I1", mount, "no such plugin is mounted");
    return mount;
  }

  #descends(name: string | undefined, from: string): boolean {
    return name === from || (!!name && this.#descends(this.mounts.get(name)?.parent, from));
  }
}
