// Rolls back reversible calls, by passing the anchor in a call's `started` entry to its tool's
// `undo`. The same code serves a call that failed, one that a crash interrupted, and one that a
// session's undo reverses.
import { LogosError, messageOf } from "../../../protocol/errors.ts";
import { isObject, toJson } from "../../../protocol/json.ts";
import type {
  Anchor,
  Anchored,
  CallInfo,
  Fingerprints,
  Unsettled,
} from "../../../store/plugin/entries.ts";
import { covers, everyToolKey, overlap, toolKey } from "../../../store/plugin/keys.ts";
import type { CompiledTool } from "../compile.ts";
import type { PluginRuntime } from "../context.ts";
import type { UndoContext } from "../definition.ts";

const maxKeys = 1024;

export class AnchorRollback {
  readonly #runtime: PluginRuntime;
  readonly #rollbacks = new Map<string, Promise<void>>();

  constructor(runtime: PluginRuntime) {
    this.#runtime = runtime;
  }

  /** Rolls back the unsettled calls that overlap `keys`, newest first. The caller has locked the keys. */
  async rollBackOverlapping(keys: string[]): Promise<void> {
    for (const [call, unsettled] of [...this.#runtime.journal.state.unsettled].reverse()) {
      const inTheWay = unsettled.keys.some((key) => keys.some((own) => overlap(own, key)));
      if (inTheWay) await this.#rollBackOnce(call);
    }
  }

  /**
   * Rolls back every unsettled call, before any new call runs, and returns the failures. A rollback
   * that fails is tried again by each later call that overlaps it.
   */
  async rollBackAll(): Promise<string[]> {
    const failures: string[] = [];
    for (const call of [...this.#runtime.journal.state.unsettled.keys()].reverse()) {
      await this.#rollBackOnce(call).catch((error) => failures.push(messageOf(error)));
    }
    return failures;
  }

  /** Two new calls with different keys can both overlap one unsettled call, so they share its rollback. */
  #rollBackOnce(call: string): Promise<void> {
    const unsettled = this.#runtime.journal.state.unsettled.get(call);
    if (!unsettled) return Promise.resolve();
    const rollback =
      this.#rollbacks.get(call) ??
      this.#rollBack(call, unsettled).finally(() => this.#rollbacks.delete(call));
    this.#rollbacks.set(call, rollback);
    return rollback;
  }

  async #rollBack(call: string, { anchored, by }: Unsettled): Promise<void> {
    const { plugin, journal, onFailpoint } = this.#runtime;
    const started = await journal.entry<Anchored>(anchored);
    try {
      const { definition } = plugin.tools.get(started.tool) ?? {};
      if (!definition?.undo) throw new Error(noInverse(started.tool));
      await definition.undo(started.anchor, undoContext(started));
    } catch (error) {
      if (by) return journal.record({ type: "undo.failed", call, by, reason: messageOf(error) });
      throw new LogosError(
        "undo_failed",
        `An unfinished call to ${started.tool} could not be undone: ${messageOf(error)}`,
      );
    }
    const { tool, session } = started;
    if (onFailpoint) await onFailpoint({ point: "during-undo", call, tool, session });
    await journal.record({ type: "undone", call, by });
  }
}

export async function takeAnchor(
  runtime: PluginRuntime,
  owner: string,
  anchor: () => unknown,
): Promise<Anchor> {
  return {
    anchor: toJson(await anchor(), `The anchor of ${owner}`),
    version: runtime.plugin.version,
  };
}

export function noInverse(tool: string): string {
  return `this version of the plugin has no undo for ${tool}. Swap in one that has`;
}

export function undoContext(info: CallInfo & { version: number }): UndoContext {
  const { call, session, owner, version } = info;
  return { key: `${call}/undo`, session, owner, version };
}

export async function keysOf({ definition }: CompiledTool, args: unknown): Promise<string[]> {
  if (!definition.keys) return [everyToolKey];
  const keys: unknown = await definition.keys(args);
  const listed = Array.isArray(keys) && keys.length >= 1 && keys.length <= maxKeys;
  if (listed && keys.every((key) => typeof key === "string" && key)) {
    return keys.map((key: string) => toolKey(key.toWellFormed()));
  }
  throw new Error(`"keys" must return a list of 1 to ${maxKeys} strings, none of them empty`);
}

/** Returns the fingerprints of what is at these keys now, or undefined if the tool has none. */
export async function fingerprintsOf(
  { definition }: CompiledTool,
  keys: string[],
): Promise<Fingerprints | undefined> {
  if (!definition.fingerprint || keys.includes(everyToolKey)) return undefined;
  const fingerprints: Fingerprints = [];
  for (const key of keys) {
    const name = key.slice(toolKey("").length);
    const found = (await definition.fingerprint(name)) ?? {};
    for (const [inner, fingerprint] of isObject(found) ? Object.entries(found) : [[name, found]]) {
      if (typeof fingerprint !== "string" || !covers(name, inner as string)) {
        throw new Error('"fingerprint" must return a string, null, or strings by key');
      }
      fingerprints.push([toolKey(inner as string), fingerprint]);
    }
  }
  return toJson(fingerprints, "The fingerprint") as Fingerprints;
}
