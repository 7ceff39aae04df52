import type { Request } from "../protocol/bus.ts";
import { LogosError } from "../protocol/errors.ts";
import type { Outcome } from "../protocol/messages.ts";
import { maxTimeoutMs } from "../protocol/stop.ts";

interface Running {
  outcome: Promise<Outcome>;
  controller: AbortController;
  deadline?: NodeJS.Timeout;
}

const maxRunningCalls = 65_536;

/** The calls that a provider is working on. A repeated id joins its call: slow is not dead. */
export class RunningCalls {
  readonly #calls = new Map<string, Running>();

  has(id: string): boolean {
    return this.#calls.has(id);
  }

  join(request: Request, start: (signal: AbortSignal) => Promise<Outcome>): Promise<Outcome> {
    const { id, name, timeoutMs } = request;
    const call = this.#calls.get(id) ?? this.#start(id, start);
    // The newest deadline holds, because the caller that set the older one may be dead.
    clearTimeout(call.deadline);
    if (timeoutMs !== undefined) {
      const expire = (): void =>
        call.controller.abort(new LogosError("timeout", `The call to ${name} ran out of time.`));
      call.deadline = setTimeout(expire, Math.min(timeoutMs, maxTimeoutMs));
    }
    return call.outcome;
  }

  cancel(id: string): void {
    this.#calls.get(id)?.controller.abort(new LogosError("cancelled", "The call was cancelled."));
  }

  async finished(): Promise<void> {
    while (this.#calls.size > 0) {
      await Promise.allSettled([...this.#calls.values()].map(({ outcome }) => outcome));
    }
  }

  #start(id: string, start: (signal: AbortSignal) => Promise<Outcome>): Running {
    if (this.#calls.size >= maxRunningCalls) {
      throw new LogosError(
        "too_large",
        `The provider already has ${maxRunningCalls} calls running.`,
      );
    }
    const controller = new AbortController();
    const outcome = start(controller.signal).finally(() => {
      clearTimeout(call.deadline);
      this.#calls.delete(id);
    });
    const call: Running = { outcome, controller };
    this.#calls.set(id, call);
    return call;
  }
}
