// Sends the typed client's requests. Every request is safe to send again, so one that gets no answer, a 429
// or a 503 is retried. This folder runs in browsers too, and imports nothing of Node's.
import { type ErrorCode, LogosError, messageOf } from "../../protocol/errors.ts";
import type { ClientOptions, Problem } from "./types.ts";

/** An error that a server has answered with. `problem` has any lists, such as the calls that await approval. */
export class RequestError extends LogosError {
  readonly problem: Problem;

  constructor(problem: Problem) {
    super(problem.code, problem.detail);
    this.problem = problem;
  }
}

export interface RequestOptions {
  method?: "GET" | "POST" | "DELETE";
  body?: unknown;
  query?: object;
  headers?: Record<string, string | undefined>;
  signal?: AbortSignal;
}

const firstPauseMs = 100;
const longestPauseMs = 2000;
/** An attempt that lasted this long had reached a server, so the time allowed for retries begins again. */
const healthyAttemptMs = 15_000;
/** A proxy answers with these while the server behind it is away. */
const gatewayStatuses = [502, 503, 504];

/** A failure after which the request may be sent again, at the earliest in `waitMs`. */
export class Interruption {
  readonly error: LogosError;
  readonly waitMs: number;

  constructor(error: unknown, waitMs = 0) {
    const message = `The server did not answer: ${messageOf(error)}. The request may have taken effect.`;
    this.error =
      error instanceof LogosError ? error : new LogosError("link_lost", message, { cause: error });
    this.waitMs = waitMs;
  }
}

/** Paces the attempts at one request or stream. */
export class Retries {
  readonly #limitMs: number;
  #failures = 0;
  #failingSince = 0;
  #attemptedAt = Date.now();
  #wasAnswered = false;

  constructor(limitMs: number) {
    this.#limitMs = limitMs;
  }

  reset(): void {
    this.#failures = 0;
  }

  /** Notes that a server has accepted this attempt. If the link is then lost, the time for retries begins again. */
  noteAnswer(): void {
    this.#wasAnswered = true;
  }

  /** Waits until the next attempt is due. Throws if `thrown` allows none, or if the time is up. */
  async after(thrown: unknown, signal?: AbortSignal): Promise<void> {
    signal?.throwIfAborted();
    if (!(thrown instanceof Interruption)) throw thrown;
    if (Date.now() - this.#attemptedAt > healthyAttemptMs) this.reset();
    // A stream that ends with an error event is still failing, however often it is accepted.
    const wasCutOff = this.#wasAnswered && !(thrown.error instanceof RequestError);
    this.#wasAnswered = false;
    if (this.#failures === 0 || wasCutOff) this.#failingSince = Date.now();
    // The random factor keeps the clients of a server that has died from all coming back at once.
    const pauseMs =
      thrown.waitMs +
      Math.min(firstPauseMs * 2 ** this.#failures++, longestPauseMs) * (0.5 + Math.random() / 2);
    if (Date.now() + pauseMs > this.#failingSince + this.#limitMs) throw thrown.error;
    await pause(pauseMs, signal);
    signal?.throwIfAborted();
    this.#attemptedAt = Date.now();
  }
}

export class Connection {
  readonly #options: ClientOptions;

  constructor(options: ClientOptions) {
    if (typeof options?.url !== "string")
      throw new LogosError("bad_usage", 'createClient() needs the server\'s "url".');
    this.#options = options;
  }

  retries(): Retries {
    return new Retries(this.#options.retryForMs ?? 60_000);
  }

  async json<Result>(path: string, options: RequestOptions = {}): Promise<Result> {
    for (const retries = this.retries(); ; ) {
      try {
        const response = await this.attempt(path, options);
        const text = await response.text().catch(interrupt);
        return (text ? JSON.parse(text) : undefined) as Result;
      } catch (thrown) {
        await retries.after(thrown, options.signal);
      }
    }
  }

  /** Makes one attempt, and resolves to a successful response. It throws an `Interruption` if another may help. */
  async attempt(
    path: string,
    { method = "GET", body, query = {}, headers, signal }: RequestOptions,
  ): Promise<Response> {
    const { url, token: given, fetch: send = fetch } = this.#options;
    const token = typeof given === "function" ? await given() : given;
    const search = String(new URLSearchParams(definedIn(query)));
    const all = {
      authorization: token && `Bearer ${token}`,
      "content-type": body ? "application/json" : undefined,
      ...headers,
    };
    const init = {
      method,
      signal,
      headers: new Headers(definedIn(all)),
      body: body ? JSON.stringify(body) : undefined,
    };
    const response = await send(
      `${url.replace(/\/$/, "")}/v1${path}${search && `?${search}`}`,
      init,
    ).catch(interrupt);
    if (response.ok) return response;
    const { status } = response;
    const text = await response.text().catch(interrupt);
    const isOurs = response.headers.get("content-type") === "application/problem+json";
    const code: ErrorCode = gatewayStatuses.includes(status) ? "link_lost" : "bad_message";
    const problem: Problem = isOurs
      ? JSON.parse(text)
      : { status, code, detail: `The answer was ${status}, and not from Logos.` };
    const mayRetry = status === 429 || (isOurs ? status === 503 : gatewayStatuses.includes(status));
    const waitMs = Number(response.headers.get("retry-after")) * 1000 || 0;
    throw mayRetry
      ? new Interruption(new RequestError(problem), waitMs)
      : new RequestError(problem);
  }
}

export function interrupt(error: unknown): never {
  throw new Interruption(error);
}

/** `crypto.randomUUID` is missing from pages that are not served over https. */
export function newKey(): string {
  return [...crypto.getRandomValues(new Uint8Array(16))]
    .map((byte) => byte.toString(16).padStart(2, "0"))
    .join("");
}

function definedIn(fields: object): [string, string][] {
  return Object.entries(fields).flatMap(([name, value]) =>
    value === undefined ? [] : [[name, String(value)]],
  );
}

function pause(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const end = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
      resolve();
    };
    const timer = setTimeout(end, ms);
    signal?.addEventListener("abort", end);
  });
}
