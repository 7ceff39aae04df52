// Finds the call that keeps crashing a plugin. A caller whose call has seen the plugin crash twice
// sends `logos:trial` before it retries (see `PoisonCallTracker`). `PoisonCallIsolator` admits one
// such call to each plugin at a time, counts further crashes against that call, and fails it at
// `limits.callDeaths`.
import { setTimeout as sleep } from "node:timers/promises";
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import {
  crashesBeforeIsolation,
  type IsolationRequest,
} from "../../protocol/calls/poison-call-tracker.ts";
import { LogosError } from "../../protocol/errors.ts";
import { systemCalls } from "../../protocol/names.ts";
import type { SupervisorContext } from "../context.ts";

type PoisonCallIsolatorDeps = Pick<
  SupervisorContext,
  "caller" | "changes" | "children" | "systemSpec" | "until"
>;

/** The suspect call that a plugin is running. `over` aborts when the slot is released. */
type IsolationSlot = { call: string; over: AbortController };

const maxRemembered = 4096;

export class PoisonCallIsolator {
  readonly #deps: PoisonCallIsolatorDeps;
  readonly #slots = new Map<string, IsolationSlot>();
  /** The crashes during each suspect call's own slot. Losing an entry does no harm. */
  readonly #deaths = new BoundedMap<string, number>(maxRemembered);

  constructor(deps: PoisonCallIsolatorDeps) {
    this.#deps = deps;
    deps.children.notifications.listen((notification) => {
      const slot = "death" in notification && this.#slots.get(notification.id);
      if (!slot) return;
      this.#deaths.set(slot.call, (this.#deaths.get(slot.call) ?? 0) + 1);
      this.#releaseSlot(notification.id);
    });
  }

  /** Resolves when the call may run. A request with `over` means that the call has ended. */
  async answer({ node, call, tool, over }: IsolationRequest): Promise<void> {
    const deps = this.#deps;
    if (over) {
      this.#deaths.delete(call);
      if (this.#slots.get(node)?.call === call) this.#releaseSlot(node);
      return deps.changes.fire();
    }
    const own = this.#deaths.get(call) ?? 0;
    const deaths = crashesBeforeIsolation + own;
    if (deaths >= deps.systemSpec.callDeaths) {
      // The call caused the earlier crashes too, so they must not count against the plugin.
      deps.children.get(node)?.send({ type: "resetIntensity" });
      const why = `This call to ${tool} ended the process of "${node}" ${deaths} times`;
      throw new LogosError("provider_failed", `${why}, so it is not tried again.`);
    }
    this.#deaths.set(call, own);
    await deps.until(() => !this.#deaths.has(call) || this.#tryAcquireSlot(node, call));
  }

  #tryAcquireSlot(node: string, call: string): boolean {
    const child = this.#deps.children.get(node);
    const slot = this.#slots.get(node);
    if (!child || child.ended || child.dormant || slot) return !slot || slot.call === call;
    if (!child.running) return false;
    const over = new AbortController();
    // Limit the slot's time. The caller may die, and a call that outlasts a hang is probably not
    // the cause.
    void this.#releaseAfter(child.context.spec.hungMs * 2, node, over.signal);
    this.#slots.set(node, { call, over });
    child.send({ type: "isolate", isolating: true });
    return true;
  }

  /**
   * Releases the slot after `delayMs`, once the plugin answers. The answer is needed because a hang
   * is counted in CPU time, which takes longer on a busy machine.
   */
  async #releaseAfter(delayMs: number, node: string, signal: AbortSignal): Promise<void> {
    const { caller, changes } = this.#deps;
    await sleep(delayMs, undefined, { signal })
      .then(() => caller.ask(node, systemCalls.idle, {}, { signal }))
      .catch(() => {});
    if (signal.aborted) return;
    this.#releaseSlot(node);
    changes.fire();
  }

  #releaseSlot(node: string): void {
    this.#slots.get(node)?.over.abort();
    this.#slots.delete(node);
    this.#deps.children.get(node)?.send({ type: "isolate", isolating: false });
  }
}
