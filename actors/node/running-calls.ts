import { CancelToken } from "../../protocol/async/cancel-token.ts";
import { Deadlines } from "../../protocol/async/deadlines.ts";
import { TransientMap } from "../../protocol/async/transient-map.ts";
import type { OnProgress, Request } from "../../protocol/bus/bus.ts";
import { originOf } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Outcome } from "../../protocol/messages.ts";

interface RunningCall {
  request: Request;
  outcome?: Promise<Outcome>;
  cancelToken: CancelToken;
  onProgress: OnProgress;
}

/** Starts a call's work. Progress goes to the caller that sent the id last. */
type Start = (cancelToken: CancelToken, onProgress: OnProgress) => Promise<Outcome>;

const maxRunningCalls = 65_536;

/** The calls that a provider is running. A repeated id joins the running call, and starts no other. */
export class RunningCalls {
  readonly #calls = new TransientMap<string, RunningCall>();
  readonly #deadlines = new Deadlines<RunningCall>(({ request, cancelToken }) =>
    cancelToken.abort(new LogosError("timeout", `The call to ${request.name} ran out of time.`)),
  );
  #lastEnd = performance.now();

  /** The time since the last call ended, or null while a call is running. */
  get idleMs(): number | null {
    return this.#calls.size > 0 ? null : Math.round(performance.now() - this.#lastEnd);
  }

  /** Whether this call is running here, or is nested in one that is. */
  hasCallOrAncestor(id: string): boolean {
    const parent = id.lastIndexOf("/");
    return this.#calls.has(id) || (parent > 0 && this.hasCallOrAncestor(id.slice(0, parent)));
  }

  join(request: Request, onProgress: OnProgress, start: Start): Promise<Outcome> {
    const call = this.#calls.get(request.id) ?? this.#start(request, onProgress, start);
    call.onProgress = onProgress;
    // The newest deadline replaces the older one, whose caller may be dead.
    this.#deadlines.set(call, request.timeoutMs);
    return call.outcome as Promise<Outcome>;
  }

  cancel(id: string): void {
    this.#calls.get(id)?.cancelToken.abort(new LogosError("cancelled", "The call was cancelled."));
  }

  /** Cancels each call that passes `test`, and resolves once they have all ended. */
  async cancelAll(test: (request: Request) => boolean): Promise<void> {
    const calls = [...this.#calls.view().values()].filter(({ request }) => test(request));
    const ids = calls.map(({ request }) => request.id);
    for (const id of ids) this.cancel(id);
    await Promise.allSettled(ids.map((id) => this.#calls.get(id)?.outcome));
  }

  ids(): string[] {
    return [...this.#calls.view().keys()];
  }

  callers(): Set<string> {
    return new Set(this.ids().map((id) => originOf(id).caller));
  }

  /** Resolves once each call that is running now has ended, been cancelled or run out of time. */
  async endedOrCancelled(): Promise<void> {
    await Promise.allSettled(
      [...this.#calls.view().values()].map(
        ({ outcome, cancelToken }) => outcome && cancelToken.race(outcome),
      ),
    );
  }

  /** Resolves once no call is running, not even one that was cancelled. */
  async finished(): Promise<void> {
    while (this.#calls.size > 0) {
      await Promise.allSettled([...this.#calls.view().values()].map(({ outcome }) => outcome));
    }
  }

  #start(request: Request, onProgress: OnProgress, start: Start): RunningCall {
    const { id } = request;
    if (this.#calls.size >= maxRunningCalls) {
      throw new LogosError(
        "too_large",
        `The provider already has ${maxRunningCalls} calls running.`,
      );
    }
    const call: RunningCall = {
      request,
      outcome: undefined,
      cancelToken: new CancelToken(),
      onProgress,
    };
    const end = (): void => {
      this.#deadlines.clear(call);
      this.#calls.delete(id);
      if (this.#calls.size === 0) this.#lastEnd = performance.now();
    };
    call.outcome = start(call.cancelToken, (data) => call.onProgress(data));
    call.outcome.then(end, end);
    this.#calls.set(id, call);
    return call;
  }
}
