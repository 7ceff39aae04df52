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

export type Memory = { digest: string; offer: StatusReport };

const minRecheckMs = 50;

/**
 * Keeps plugins without a process while nobody calls them. What a lazy one offers is cached only
 * while it is cleanly stopped, so one that was killed is started, and finishes its recovery.
 */
export class IdleManager {
  readonly #stage: SupervisorContext;
  readonly #plans: ReadonlyMap<string, PluginSpecs>;
  readonly #watched = new WeakSet<ChildHandle>();
  /** Lazy ones that were started only to learn what they offer. */
  readonly #unasked = new Set<string>();

  constructor(stage: SupervisorContext, plans: ReadonlyMap<string, PluginSpecs>) {
    this.#stage = stage;
    this.#plans = plans;
    stage.children.changes.listen(() => {
      for (const [name, plan] of plans) {
        const child = stage.children.get(name);
        const sleeps = plan.lazyDigest !== undefined || plan.idleMs !== undefined;
        if (!sleeps || !child?.context.location || this.#watched.has(child)) continue;
        this.#watched.add(child);
        void this.#watchLife(name, plan, child).finally(() => this.#watched.delete(child));
      }
    });
  }

  /** What a lazy plugin offered when it last stopped, unless its code has changed since. */
  cachedOffer(name: string, { lazyDigest }: PluginSpecs): StatusReport | undefined {
    if (lazyDigest === undefined) return undefined;
    const memory = attempt((): Memory => JSON.parse(readFileSync(this.#file(name), "utf8")));
    if (memory?.digest === lazyDigest) return memory.offer;
    this.#unasked.add(name);
    return undefined;
  }

  dropCachedOffer(name: string): void {
    attempt(() => rmSync(this.#file(name)));
  }

  async #watchLife(name: string, plan: PluginSpecs, child: ChildHandle): Promise<void> {
    const { changes } = this.#stage.children;
    const { incarnation } = child.context;
    const over = new AbortController();
    const idleMs = this.#unasked.delete(name) ? 0 : plan.idleMs;
    this.dropCachedOffer(name);
    if (idleMs !== undefined) this.#stopWhenIdle(name, child, idleMs, over.signal).catch(() => {});
    await changes.until(() => child.context.incarnation !== incarnation);
    over.abort();

    const { offer, exit, next } = child.context;
    const clean = next && next !== "alive" && (exit.code === 0 || exit.signal === "SIGTERM");
    const digest = this.#plans.get(name) === plan && plan.lazyDigest;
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
    const stage = this.#stage;
    const active = (): boolean => child.running && child.context.report?.state === "active";
    for (;;) {
      await stage.changes.until(active, signal);
      const idleMs = await stage.caller
        .ask(name, systemCalls.idle, {}, { signal })
        .catch((error) => {
          if (hasCode(error, "unknown_tool") && limitMs > 0) throw error;
          return hasCode(error, "unknown_tool") ? 0 : null;
        });
      signal.throwIfAborted();
      const idle = typeof idleMs === "number";
      // A call that has only just begun is let finish, as in a swap.
      if (idle && idleMs >= limitMs) return child.suspend(stage.longestCallMs());
      await sleep(Math.max(minRecheckMs, limitMs - (idle ? idleMs : 0)), undefined, { signal });
    }
  }

  #file(name: string): string {
    return join(this.#stage.home.path, "offers", `${name}.json`);
  }
}
