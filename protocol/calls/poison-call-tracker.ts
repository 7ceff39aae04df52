import type { Bus, Request } from "../bus/bus.ts";
import { systemCalls, systemNodes } from "../names.ts";
import type { Caller } from "./caller.ts";

/** Asks to be the only suspect call in a node, or with `over` gives that up. */
export type IsolationRequest = { node: string; call: string; tool: string; over?: true };

/** A call that has seen this many of its provider's lives end is a suspect. */
export const crashesBeforeIsolation = 2;

const lastWordMs = 5000;

/**
 * Follows a call whose provider keeps dying. It may be the cause or a bystander, so it takes turns
 * with the other suspects, and the supervisor counts only the deaths during its own turn.
 */
export class PoisonCallTracker {
  readonly #request: Request;
  readonly #bus: Bus;
  readonly #caller: Pick<Caller, "ask">;
  readonly #lostWith = new Set<string>();
  #turn: { trial: IsolationRequest; life: string | undefined } | undefined;

  constructor(request: Request, bus: Bus, caller: Pick<Caller, "ask">) {
    this.#request = request;
    this.#bus = bus;
    this.#caller = caller;
  }

  /**
   * A call that was only `queued` cannot have caused the death, so it gives up its turn, which
   * clears the supervisor's count. It still takes turns, or it would overtake the suspect ahead.
   */
  lostWith(life: string, queued: boolean): void {
    this.#lostWith.add(life);
    if (queued) this.end();
  }

  /** Tells whether it waited, in which case the provider may have changed. Throws if found guilty. */
  async awaitTurn(node: string, signal: AbortSignal): Promise<boolean> {
    const { table } = this.#bus;
    const life = table.node(node)?.incarnation;
    const deaths = [...this.#lostWith].filter((each) => each !== life).length;
    if (deaths < crashesBeforeIsolation || !table.node(systemNodes.supervisor)) return false;
    if (this.#turn && this.#turn.life === life) return false;
    const trial = { node, call: this.#request.id, tool: this.#request.name };
    this.#turn = { trial, life };
    await this.#caller.ask(systemNodes.supervisor, systemCalls.trial, trial, { signal });
    return true;
  }

  end(): void {
    if (!this.#turn) return;
    const over = { ...this.#turn.trial, over: true };
    this.#turn = undefined;
    this.#caller
      .ask(systemNodes.supervisor, systemCalls.trial, over, { timeoutMs: lastWordMs })
      .catch(() => {});
  }
}
