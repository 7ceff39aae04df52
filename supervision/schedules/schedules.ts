// The system's way to its `Scheduler`, which is loaded only once there is a schedule or a question about one.
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { RemovedSession } from "../../store/system/removals.ts";
import { scheduleStream } from "../../store/system/schedules.ts";
import type { ScheduleRequest } from "./requests.ts";
import type { Scheduler, SchedulerDeps } from "./scheduler.ts";

export class Schedules {
  /** Firings create sessions in this queue, and an erasure removes its own in it, so that it misses none. */
  readonly sessionChanges = new SerialQueue();
  readonly #deps: SchedulerDeps;
  #scheduler: Promise<Scheduler> | undefined;
  #isServing = false;
  /** The config's schedules when they were last reviewed. An edit of the config makes new ones. */
  #reviewed: object | undefined;

  constructor(deps: SchedulerDeps) {
    this.#deps = deps;
  }

  /** Runs at every change while the system is active. */
  reconcile(isServing: boolean): void {
    const wanted = isServing ? this.#deps.systemSpec.schedules : undefined;
    if (wanted === this.#reviewed) return;
    [this.#reviewed, this.#isServing] = [wanted, isServing];
    this.#review().catch(
      (error) =>
        this.#deps.closing.aborted ||
        this.#deps.log(`The schedules cannot fire: ${messageOf(error)}`),
    );
  }

  async answer(request: ScheduleRequest, id: string): Promise<Json> {
    return request.op === "sync" && !(await this.#areInUse())
      ? null
      : (await this.#load()).answer(request, id);
  }

  async forget(erased: RemovedSession[]): Promise<void> {
    await (await this.#load()).forget(erased);
  }

  async close(): Promise<void> {
    await (await this.#scheduler)?.close();
  }

  async #review(): Promise<void> {
    // If the stream cannot be read now, the scheduler tries again by itself.
    if (await this.#areInUse().catch(() => true)) (await this.#load()).review();
  }

  async #areInUse(): Promise<boolean> {
    const { systemSpec, transcript } = this.#deps;
    return !!this.#scheduler || systemSpec.schedules.size > 0 || transcript.has(scheduleStream);
  }

  async #load(): Promise<Scheduler> {
    this.#deps.closing.throwIfAborted();
    this.#scheduler ??= import("./scheduler.ts").then(
      ({ Scheduler }) => new Scheduler(this.#deps, this.sessionChanges),
    );
    return Object.assign(await this.#scheduler, { isServing: this.#isServing });
  }
}
