// Keeps plugins with `lazy` or `idleMs` dormant, with no process, while nobody calls them.
// `PluginProcesses` owns the `IdleManager`. A lazy plugin's offer is cached only while the plugin
// is cleanly stopped, so one that was killed is started again and finishes its recovery.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { hasCode } from "../../protocol/errors.ts";
import { systemCalls } from "../../protocol/names.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { SupervisorContext } from "../context.ts";
import { attempt } from "../os/attempt.ts";
import type { StatusReport } from "../os/control-protocol.ts";
import type { PluginSpecs } from "../specs.ts";

export type IdleManagerDeps = Pick<
  SupervisorContext,
  "caller" | "changes" | "children" | "home" | "longestCallMs"
>;

export type CachedOffer = { digest: string; offer: StatusReport };

const minRecheckMs = 50;

export class IdleManager {
  readonly #deps: IdleManagerDeps;
  readonly #specs: ReadonlyMap<string, PluginSpecs>;
  readonly #watched = new WeakSet<ChildHandle>();
  /** Lazy plugins that were started only to learn what they offer. */
  readonly #startedForOffer = new Set<string>();

  constructor(deps: IdleManagerDeps, specsByName: ReadonlyMap<string, PluginSpecs>) {
    this.#deps = deps;
    this.#specs = specsByName;
    deps.children.changes.listen(() => {
      for (const [name, specs] of specsByName) {
        const child = deps.children.get(name);
        const mayBeDormant = specs.lazyDigest !== undefined || specs.idleMs !== undefined;
        if (!mayBeDormant || !child?.context.location || this.#watched.has(child)) continue;
        this.#watched.add(child);
        void this.#watchIncarnation(name, specs, child).finally(() => this.#watched.delete(child));
      }
    });
  }

  /** Returns what a lazy plugin offered when it last stopped, unless its code has changed since. */
  cachedOffer(name: string, { lazyDigest }: PluginSpecs): StatusReport | undefined {
    if (lazyDigest === undefined) return undefined;
    const cached = attempt((): CachedOffer => JSON.parse(readFileSync(this.#file(name), "utf8")));
    if (cached?.digest === lazyDigest) return cached.offer;
    this.#startedForOffer.add(name);
    return undefined;
  }

  dropCachedOffer(name: string): void {
    attempt(() => rmSync(this.#file(name)));
  }

  async #watchIncarnation(name: string, specs: PluginSpecs, child: ChildHandle): Promise<void> {
    const { changes } = this.#deps.children;
    const { incarnation } = child.context;
    const ended = new AbortController();
    const idleMs = this.#startedForOffer.delete(name) ? 0 : specs.idleMs;
    this.dropCachedOffer(name);
    if (idleMs !== undefined) this.#stopWhenIdle(name, child, idleMs, ended.signal).catch(() => {});
    await changes.until(() => child.context.incarnation !== incarnation);
    ended.abort();

    const { offer, exit, next } = child.context;
    const clean = next && next !== "alive" && (exit.code === 0 || exit.signal === "SIGTERM");
    const digest = this.#specs.get(name) === specs && specs.lazyDigest;
    if (digest && clean && offer?.state === "active") {
      attempt(() => mkdirSync(dirname(this.#file(name))));
      attempt(() => writeFileSync(this.#file(name), JSON.stringify({ digest, offer })));
    }
  }

  async #stopWhenIdle(
    name: string,
    child: ChildHandle,
    limitMs: number,
    signal: AbortSignal,
  ): Promise<void> {
    const deps = this.#deps;
    const active = (): boolean => child.running && child.context.report?.state === "active";
    for (;;) {
      await deps.changes.until(active, signal);
      const idleMs = await deps.caller
        .ask(name, systemCalls.idle, {}, { signal })
        .catch((error) => {
          if (hasCode(error, "unknown_tool") && limitMs > 0) throw error;
          return hasCode(error, "unknown_tool") ? 0 : null;
        });
      signal.throwIfAborted();
      const idle = typeof idleMs === "number";
      // A call may have begun just now. Give it time to finish, as a swap does.
      if (idle && idleMs >= limitMs) return child.suspend(deps.longestCallMs());
      await sleep(Math.max(minRecheckMs, limitMs - (idle ? idleMs : 0)), undefined, { signal });
    }
  }

  #file(name: string): string {
    return join(this.#deps.home.path, "offers", `${name}.json`);
  }
}
