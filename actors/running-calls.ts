import type { Report, Request } from "../protocol/bus.ts";
import { LogosError } from "../protocol/errors.ts";
import type { Outcome } from "../protocol/messages.ts";
import { untilAborted } from "../protocol/stop.ts";

interface Running {
  outcome: Promise<Outcome>;
  controller: AbortController;
  report: Report;
  deadline?: NodeJS.Timeout;
}

/** `report` goes to whoever asked last. */
type Start = (signal: AbortSignal, report: Report) => Promise<Outcome>;

const maxRunningCalls = 65_536;

/** The calls that a provider is working on. A repeated id joins its call: slow is not dead. */
export class RunningCalls {
  readonly #calls = new Map<string, Running>();
  #lastEnd = performance.now();

  /** Null while a call is running. */
  get idleMs(): number | null {
    return this.#calls.size > 0 ? null : Math.round(performance.now() - this.#lastEnd);
  }

  /** Whether this call is running here, or was made by one that is. */
  hasOrMade(id: string): boolean {
    const parent = id.lastIndexOf("/");
    return this.#calls.has(id) || (parent > 0 && this.hasOrMade(id.slice(0, parent)));
  }

  join(request: Request, report: Report, start: Start): Promise<Outcome> {
    const { id, name, timeoutMs } = request;
    const call = this.#calls.get(id) ?? this.#start(id, report, start);
    call.report = report;
    // The newest deadline holds, because the caller that set the older one may be dead.
    clearTimeout(call.deadline);
    if (timeoutMs !== undefined) {
      const expire = (): void =>
        call.controller.abort(new LogosError("timeout", `The call to ${name} ran out of time.`));
      call.deadline = setTimeout(expire, timeoutMs);
    }
    return call.outcome;
  }

  cancel(id: string): void {
    this.#calls.get(id)?.controller.abort(new LogosError("cancelled", "The call was cancelled."));
  }

  /** Resolves once each call that is running now has ended, been cancelled or run out of time. */
  async settled(): Promise<void> {
    await Promise.allSettled(
      [...this.#calls.values()].map(({ outcome, controller }) =>
        untilAborted(outcome, controller.signal),
      ),
    );
  }

  async finished(): Promise<void> {
    while (this.#calls.size > 0) {
      await Promise.allSettled([...this.#calls.values()].map(({ outcome }) => outcome));
    }
  }

  #start(id: string, report: Report, start: Start): Running {
    if (this.#calls.size >= maxRunningCalls) {
      throw new LogosError(
        "too_large",
        `The provider already has ${maxRunningCalls} calls running.`,
      );
    }
    const controller = new AbortController();
    const toLatest: Report = (data) => (this.#calls.get(id)?.report ?? report)(data);
    const outcome = start(controller.signal, toLatest).finally(() => {
      clearTimeout(call.deadline);
      this.#calls.delete(id);
      this.#lastEnd = performance.now();
    });
    const call: Running = { outcome, controller, report };
    this.#calls.set(id, call);
    return call;
  }
}
