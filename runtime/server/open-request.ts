// One request, from its arrival until its response has ended. `App` keeps these so that it can drain, and
// each writes its own log line when it ends.
import { toFailure } from "../../protocol/errors.ts";
import { parseTraceparent } from "../../protocol/names.ts";
import type { Principal } from "../http/auth/authenticator.ts";
import { eventStream } from "../http/event-stream.ts";
import { problemOf, Refusal } from "../http/problem.ts";
import type { Allowance } from "./limits.ts";
import type { StreamOptions } from "./route.ts";
import type { RequestLog } from "./types.ts";

const maxLoggedChars = 2000;
const longestTimerMs = 2 ** 31 - 1;

export class OpenRequest {
  readonly request: Request;
  principal: Principal | undefined;
  session: string | undefined;
  /** Set once the response is a stream, which then ends the request. */
  streaming: "endless" | "turn" | undefined;
  readonly #route: string;
  readonly #onEnd: (line: RequestLog) => void;
  readonly #startedAt = performance.now();
  readonly #releases: (() => void)[] = [];
  #stop: AbortController | undefined;
  #stopReason: unknown;
  #error: unknown;

  constructor(request: Request, route: string, onEnd: (line: RequestLog) => void) {
    this.request = request;
    this.#route = route;
    this.#onEnd = onEnd;
  }

  get isOperator(): boolean {
    return this.principal?.may("operate") ?? false;
  }

  holdOpen(allowance: Allowance): AbortController {
    if (this.#stop) return this.#stop;
    this.#releases.push(allowance.open("streams"));
    const stop = new AbortController();
    const { signal } = this.request;
    const leave = (): void =>
      stop.abort(new Refusal("cancelled", "The caller left.", { status: 499 }));
    if (signal.aborted) leave();
    if (this.#stopReason) stop.abort(this.#stopReason);
    signal.addEventListener("abort", leave);
    this.#releases.push(() => signal.removeEventListener("abort", leave));
    this.#stop = stop;
    return stop;
  }

  stream(allowance: Allowance, { onProblem, isEndless, ...options }: StreamOptions): Response {
    const stop = this.holdOpen(allowance);
    this.streaming = isEndless ? "endless" : "turn";
    if (isEndless) this.#stopAtExpiry();
    const onError = (error: unknown): string => {
      this.noteError(error);
      return onProblem(problemOf(error, this.isOperator));
    };
    return eventStream({ ...options, stop, onError, onClose: () => this.end(200) });
  }

  holdSocket(allowance: Allowance, closed: Promise<unknown>): AbortSignal {
    const { signal } = this.holdOpen(allowance);
    this.streaming = "endless";
    this.#stopAtExpiry();
    void closed.then(() => {
      this.noteError(signal.reason);
      this.end(101);
    });
    return signal;
  }

  /** Ends the request's stream with this error, and lets go of a turn that it waits for. */
  stop(reason: unknown): void {
    this.#stopReason = reason;
    this.#stop?.abort(reason);
  }

  noteError(error: unknown): void {
    if (!(error instanceof Refusal && error.details.status === 499)) this.#error = error;
  }

  end(status: number): void {
    for (const release of this.#releases.splice(0)) release();
    const { method, url, headers } = this.request;
    const failure = this.#error === undefined ? undefined : toFailure(this.#error);
    const cause = this.#error instanceof Refusal && this.#error.cause;
    this.#onEnd({
      time: new Date().toISOString(),
      method,
      // The query is left out, because it may hold a token or a user's words.
      path: url.replace(/^\w+:\/\/[^/]*|\?.*/g, "").slice(0, maxLoggedChars),
      route: this.#route,
      status,
      ms: Math.round((performance.now() - this.#startedAt) * 10) / 10,
      owner: this.principal?.owner,
      session: this.session,
      traceId: parseTraceparent(headers.get("traceparent") ?? "")?.traceId,
      code: failure?.code,
      error: failure && `${failure.message}${cause ? ` ${cause}` : ""}`.slice(0, maxLoggedChars),
    });
  }

  /** A stream with no end would otherwise outlast the token that opened it. */
  #stopAtExpiry(): void {
    const { expiresAt } = this.principal ?? {};
    if (expiresAt === undefined) return;
    const expire = (): void => this.stop(new Refusal("unauthorized", "The token has expired."));
    const timer = setTimeout(expire, Math.min(expiresAt - Date.now(), longestTimerMs)).unref();
    this.#releases.push(() => clearTimeout(timer));
  }
}
