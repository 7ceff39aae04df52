// The assembly's stream, which records which plugins are mounted. The supervisor appends a change
// before it acts on it, and replays the stream into an `AssemblyState` at each start.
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
  /** The only machine of a cluster that may run the plugin. */
  machine?: string;
};

type McpToolRule = boolean | { effect?: Effect; approval?: boolean; timeoutMs?: number };

/** How long an MCP server may take to start. `npx` or `uvx` may have to download it first. */
export const serverStartMs = 120_000;

export type McpOptions = {
  transport: "stdio" | "http" | "sse";
  /**
   * The rule for each tool, by the server's name for it. "*" covers the tools that are not named.
   */
  tools: Record<string, McpToolRule>;
  restore?: "replay";
  generation?: number;
  startTimeoutMs?: number;
  maxConcurrentWrites?: number;
  sandboxEnabled?: boolean;
  /**
   * The keys of the server's config entry that would restrict it or sign in to it, and that Logos
   * ignores.
   */
  ignoredKeys?: string[];
};

/** What a plugin runs. A path inside the config's folder is relative, so the folder can move. */
export type PluginSource = PluginPolicy &
  (
    | { path: string }
    | { command: string; args: string[] }
    | { builtin: "files"; root: string }
    | { builtin: "memory" }
    | { builtin: "mounts" }
    | { builtin: "reminders"; maxReminders?: number; minDelayMs?: number }
    | { builtin: "skills"; root: string; listChars?: number }
    /**
     * An MCP server. Its command or URL may hold secrets, so only the scripts among its arguments
     * are stored.
     */
    | { mcp: McpOptions; scripts: string[] }
  );

/** Returns only the keys that are set, so that the result can be spread over the defaults. */
export function policyOf(source: PluginSource): PluginPolicy {
  const { restart, maxRestarts, withinMs, hungMs, memoryMb, lazy, idleMs, machine } = source;
  const policy = { restart, maxRestarts, withinMs, hungMs, memoryMb, lazy, idleMs, machine };
  return Object.fromEntries(Object.entries(policy).filter(([, value]) => value !== undefined));
}

/**
 * A `tentative` change is rolled back if its plugin fails to start. A `kept` entry makes it final.
 */
type Change = { name: string; source: PluginSource; tentative?: true };

/**
 * `request` is the id of the call that asked for the change. A plugin's `env` may hold secrets, so
 * it is stored as an attachment.
 */
export type AssemblyBody =
  | Identity
  | ({ type: "mount"; parent?: string; request?: string } & Change)
  | ({ type: "swap" } & Change)
  | { type: "kept"; name: string }
  | { type: "leaving"; name: string; request?: string }
  | { type: "unmounted"; name: string }
  /**
   * The config's entry for this name has been applied. With no `digest`, the config has no such
   * entry.
   */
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
  /** The mounted plugins, oldest first. */
  readonly mounts = new Map<string, Mount>();
  /** The digest of the config entry that was last applied, for each name. */
  readonly configured = new Map<string, string>();
  /**
   * The id of the last call to mount or unmount each name, so that a repeat of that call is
   * recognised.
   */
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
        const rooted = !parent || (this.mounts.has(parent) && !this.#isDescendant(parent, name));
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

  #isDescendant(name: string | undefined, ancestor: string): boolean {
    return (
      name === ancestor || (!!name && this.#isDescendant(this.mounts.get(name)?.parent, ancestor))
    );
  }
}
