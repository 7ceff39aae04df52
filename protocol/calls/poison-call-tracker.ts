// The caller's half of finding a poison call, which is a call that crashes its provider. A call whose
// provider keeps dying may be the cause or a bystander. So such suspects ask the supervisor to run
// one at a time, and the supervisor counts a crash only against the call that is then in isolation.
import type { Request } from "../bus/bus.ts";
import { systemNodes } from "../names.ts";
import type { Registry } from "../routing/registry.ts";

/** The arguments of `logos:trial`, which asks to be the only suspect in a node. `over` ends that. */
export type IsolationRequest = { node: string; call: string; tool: string; over?: true };

/** Sends the request to the supervisor, and resolves once it is granted. */
export type RequestIsolation = (
  request: IsolationRequest,
  options: { signal?: AbortSignal; timeoutMs?: number },
) => Promise<unknown>;

/** A call is a suspect once this many incarnations of its provider have died during it. */
export const crashesBeforeIsolation = 2;

const endIsolationTimeoutMs = 5000;

export class PoisonCallTracker {
  readonly #request: Request;
  readonly #table: Registry;
  readonly #requestIsolation: RequestIsolation;
  /** The incarnations to which the call has lost its link. All but the current one have died. */
  readonly #lost = new Set<string>();
  #isolation: { request: IsolationRequest; incarnation: string | undefined } | undefined;

  constructor(request: Request, table: Registry, requestIsolation: RequestIsolation) {
    this.#request = request;
    this.#table = table;
    this.#requestIsolation = requestIsolation;
  }

  /**
   * A call that was only queued cannot have caused the crash, so it ends its isolation, which clears
   * the supervisor's count. It stays a suspect, because otherwise it would overtake the one ahead.
   */
  countLoss(incarnation: string, wasQueued: boolean): void {
    this.#lost.add(incarnation);
    if (wasQueued) this.endIsolation();
  }

  /**
   * Waits until a suspect may run alone. Returns whether it waited, in which case the provider may
   * have changed. Throws if the supervisor has found that this call causes the crashes.
   */
  async waitForIsolation(node: string, signal: AbortSignal): Promise<boolean> {
    const incarnation = this.#table.node(node)?.incarnation;
    const crashes = [...this.#lost].filter((each) => each !== incarnation).length;
    if (crashes < crashesBeforeIsolation || !this.#table.node(systemNodes.supervisor)) return false;
    if (this.#isolation && this.#isolation.incarnation === incarnation) return false;
    const request = { node, call: this.#request.id, tool: this.#request.name };
    this.#isolation = { request, incarnation };
    await this.#requestIsolation(request, { signal });
    return true;
  }

  endIsolation(): void {
    if (!this.#isolation) return;
    const request: IsolationRequest = { ...this.#isolation.request, over: true };
    this.#isolation = undefined;
    this.#requestIsolation(request, { timeoutMs: endIsolationTimeoutMs }).catch(() => {});
  }
}
