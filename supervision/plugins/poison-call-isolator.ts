import { setTimeout as sleep } from "node:timers/promises";
import {
  crashesBeforeIsolation,
  type IsolationRequest,
} from "../../protocol/calls/poison-call-tracker.ts";
import { LogosError } from "../../protocol/errors.ts";
import { systemCalls } from "../../protocol/names.ts";
import type { SupervisorContext } from "../context.ts";

type Turn = { call: string; over: AbortController };

const maxRemembered = 4096;

/** Lets calls that may have killed a plugin into it one at a time, to find the one that does. */
export class PoisonCallIsolator {
  readonly #stage: SupervisorContext;
  readonly #turns = new Map<string, Turn>();
  /** For each suspect, the deaths during its own turns. Nothing that is lost here does harm. */
  readonly #deaths = new Map<string, number>();

  constructor(stage: SupervisorContext) {
    this.#stage = stage;
    stage.children.onNews((news) => {
      const turn = "death" in news && this.#turns.get(news.id);
      if (!turn) return;
      this.#deaths.set(turn.call, (this.#deaths.get(turn.call) ?? 0) + 1);
      this.#endTurn(news.id);
    });
  }

  async answer({ node, call, tool, over }: IsolationRequest): Promise<void> {
    const stage = this.#stage;
    if (over) {
      this.#deaths.delete(call);
      if (this.#turns.get(node)?.call === call) this.#endTurn(node);
      return stage.changes.fire();
    }
    const own = this.#deaths.get(call) ?? 0;
    const deaths = crashesBeforeIsolation + own;
    if (deaths >= stage.plan.callDeaths) {
      // The deaths that made it a suspect were its doing too, and not the plugin's.
      stage.children.get(node)?.send({ type: "pardon" });
      const why = `This call to ${tool} ended the process of "${node}" ${deaths} times`;
      throw new LogosError("provider_failed", `${why}, so it is not tried again.`);
    }
    this.#deaths.set(call, own);
    const [oldest = ""] = this.#deaths.keys();
    if (this.#deaths.size > maxRemembered) this.#deaths.delete(oldest);
    await stage.until(() => !this.#deaths.has(call) || this.#beginTurn(node, call));
  }

  #beginTurn(node: string, call: string): boolean {
    const child = this.#stage.children.get(node);
    const turn = this.#turns.get(node);
    if (!child || child.ended || child.dormant || turn) return !turn || turn.call === call;
    if (!child.running) return false;
    const over = new AbortController();
    // Its caller may die, and a call that has lasted longer than a hang would is probably innocent.
    void this.#acquitAfter(child.context.spec.hungMs * 2, node, over.signal);
    this.#turns.set(node, { call, over });
    child.send({ type: "excuse", excused: true });
    return true;
  }

  /** Only once the plugin answers. A hang is counted in CPU time, which a busy machine stretches. */
  async #acquitAfter(delayMs: number, node: string, signal: AbortSignal): Promise<void> {
    const { caller, changes } = this.#stage;
    await sleep(delayMs, undefined, { signal })
      .then(() => caller.ask(node, systemCalls.idle, {}, { signal }))
      .catch(() => {});
    if (signal.aborted) return;
    this.#endTurn(node);
    changes.fire();
  }

  #endTurn(node: string): void {
    this.#turns.get(node)?.over.abort();
    this.#turns.delete(node);
    this.#stage.children.get(node)?.send({ type: "excuse", excused: false });
  }
}
