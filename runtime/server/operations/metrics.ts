// The server's Prometheus metrics. No label holds a caller's text, so the number of series is bounded.
import { Counter, Gauge, Histogram, Registry } from "prom-client";
import type { Logos } from "../../api/types.ts";
import type { RequestLog } from "../types.ts";

const buckets = [0.005, 0.025, 0.1, 0.5, 1, 2.5, 5, 10, 30, 60, 300];

export class Metrics {
  readonly #logos: Logos;
  readonly #countStreams: () => number;
  readonly #registry = new Registry();
  readonly #requests = new Counter(
    this.#named("http_requests_total", "Requests that have ended.", ["route", "status"]),
  );
  readonly #errors = new Counter(
    this.#named("http_errors_total", "Requests and streams that ended in an error.", [
      "route",
      "code",
    ]),
  );
  readonly #seconds = new Histogram({
    ...this.#named(
      "http_request_duration_seconds",
      "Time from a request to the end of its response.",
      ["route"],
    ),
    buckets,
  });
  readonly #streams = new Gauge(this.#named("http_open_streams", "Streams that are open.", []));
  readonly #up = new Gauge(this.#named("up", "Whether a supervisor answers.", []));
  readonly #sessions = new Gauge(
    this.#named("active_sessions", "Sessions that are in a worker, or queued for one.", []),
  );
  readonly #failed = new Gauge(
    this.#named("process_failed", "Whether a process has been given up on.", ["id"]),
  );
  readonly #restarts = new Gauge(
    this.#named("process_restarts", "Restarts of a process under this supervisor.", ["id"]),
  );

  constructor(logos: Logos, countStreams: () => number) {
    this.#logos = logos;
    this.#countStreams = countStreams;
  }

  get contentType(): string {
    return this.#registry.contentType;
  }

  count({ route, status, code, ms }: RequestLog): void {
    this.#requests.inc({ route, status });
    this.#seconds.observe({ route }, ms / 1000);
    if (code) this.#errors.inc({ route, code });
  }

  async text(): Promise<string> {
    const rows = await this.#logos.processes().catch(() => undefined);
    this.#up.set(rows ? 1 : 0);
    this.#streams.set(this.#countStreams());
    this.#sessions.set(rows?.filter(({ kind }) => kind === "harness").length ?? 0);
    this.#failed.reset();
    this.#restarts.reset();
    // Sessions, workers and spares come and go under ever new ids.
    for (const { id, kind, failure, restarts } of rows ?? []) {
      if (/^(harness|worker|spare)$/.test(kind)) continue;
      this.#failed.set({ id }, failure ? 1 : 0);
      this.#restarts.set({ id }, restarts);
    }
    return this.#registry.metrics();
  }

  #named(
    name: string,
    help: string,
    labelNames: string[],
  ): { name: string; help: string; labelNames: string[]; registers: Registry[] } {
    return { name: `logos_${name}`, help, labelNames, registers: [this.#registry] };
  }
}
