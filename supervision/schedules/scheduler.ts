// Fires the schedules, in a standalone supervisor or a cluster's leader. A slot is first committed to the stream
// of schedules, and its prompt is then sent under the slot's key. The next supervisor sends again whatever was
// not marked as sent, and an earlier one is fenced, so each slot gets exactly one turn.
import { setTimeout as sleep } from "node:timers/promises";
import { backoffMs } from "../../protocol/async/backoff.ts";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { WallClockTimer } from "../../protocol/async/wall-clock-timer.ts";
import { messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { isUnfinished, readTurnStatus } from "../../store/session/requests/turn-status.ts";
import type { StreamWriter } from "../../store/stream/writer.ts";
import type { RemovedSession } from "../../store/system/removals.ts";
import {
  type Schedule,
  type ScheduleBody,
  ScheduleState,
  unsentIn,
} from "../../store/system/schedules.ts";
import { SnapshotWriter } from "../../store/system/snapshot-writer.ts";
import type { SupervisorContext } from "../context.ts";
import {
  entriesFor,
  entriesForConfig,
  firingOf,
  manualKey,
  remindersOf,
  type ScheduleRequest,
} from "./requests.ts";
import { FiringSender, type SenderDeps } from "./sender.ts";
import { dueSlots, slotAfter } from "./slots.ts";

export type SchedulerDeps = SenderDeps & Pick<SupervisorContext, "log">;

type Writer = StreamWriter<ScheduleState, ScheduleBody>;

/** The stream is cut back to a snapshot after this many entries, or one for each schedule if that is more. */
const entriesPerSnapshot = 2000;
/** A schedule takes on no more slots while this many have yet to be sent. They may then be missed. */
const maxUnsent = 100;
/** How soon a slot that had to wait is looked at again. */
const recheckMs = 1000;
const longestRetryMs = 30_000;

export class Scheduler {
  readonly #deps: SchedulerDeps;
  readonly #stream: SnapshotWriter<ScheduleState, ScheduleBody>;
  readonly #sender: FiringSender;
  readonly #timer = new WallClockTimer(() => this.review());
  /** The schedules whose firings are being sent. Each sends one at a time, so they keep their order. */
  readonly #sending = new Set<string>();
  /** Each schedule's next slot. A change makes a new `Schedule`, so no entry here is ever out of date. */
  readonly #nextSlots = new WeakMap<Schedule, number>();
  #failures = 0;
  /** Slots fire only while `logos up`, `logos serve` or a program keeps the system running. */
  isServing = false;

  constructor(deps: SchedulerDeps, sessionChanges = new SerialQueue()) {
    this.#deps = deps;
    this.#stream = new SnapshotWriter(deps.transcript, () => new ScheduleState());
    this.#sender = new FiringSender(deps, sessionChanges);
  }

  /** Fires what is due, and sets the timer. If the store fails, it tries again later. */
  review(): void {
    this.#stream
      .use(async (writer) => {
        await this.#followConfig(writer);
        await this.#fire(writer);
        this.#failures = 0;
      })
      .catch((error) => {
        if (this.#deps.closing.aborted) return;
        if (++this.#failures === 1)
          this.#deps.log(`The schedules cannot fire yet: ${messageOf(error)}`);
        this.#timer.set(Date.now() + backoffMs(this.#failures, recheckMs, longestRetryMs));
      });
  }

  async answer(request: ScheduleRequest, id: string): Promise<Json> {
    let refusal: unknown;
    const state = await this.#stream.use(async (writer) => {
      await this.#followConfig(writer);
      let entries: ScheduleBody[] = [];
      // A refusal is no failure of the stream, which would otherwise be read again.
      try {
        entries = entriesFor(writer.state, request, id, Date.now());
      } catch (error) {
        refusal = error;
      }
      await commit(writer, entries);
      return writer.state;
    });
    if (refusal) throw refusal;
    if (request.op === "reminders")
      return remindersOf(state, request.owner).map(({ name, definition }) => ({
        name,
        definition,
      })) as Json;
    this.review();
    if (request.op !== "run") return null;
    const { recent = [] } = state.schedules.get(request.name) ?? {};
    return (recent.find((each) => "key" in each && each.key === manualKey(request.name, id)) ??
      null) as Json;
  }

  /** Takes the erased sessions and owners out of the stream. */
  forget(erased: RemovedSession[]): Promise<void> {
    return this.#stream.use((writer) =>
      this.#stream.shorten(writer, writer.state.snapshot(erased)),
    );
  }

  close(): Promise<void> {
    this.#timer.set(undefined);
    return this.#stream.close();
  }

  #followConfig(writer: Writer): Promise<void> {
    return commit(
      writer,
      entriesForConfig(writer.state, this.#deps.systemSpec.schedules, Date.now(), this.isServing),
    );
  }

  async #fire(writer: Writer): Promise<void> {
    const { state } = writer;
    if (state.entriesSinceSnapshot >= Math.max(entriesPerSnapshot, state.schedules.size))
      await this.#stream.shorten(writer, state.snapshot());
    const now = Date.now();
    const isActive = ({ paused, unstarted }: Schedule): boolean =>
      this.isServing && !paused && !unstarted;
    const entries: ScheduleBody[] = [];
    for (const schedule of state.schedules.values())
      if (isActive(schedule) && this.#nextSlotOf(schedule) <= now)
        entries.push(...(await this.#slotEntries(schedule, now)));
    await commit(writer, entries);

    let wakeAt = Infinity;
    for (const schedule of state.schedules.values()) {
      if (unsentIn(schedule).some(({ manual }) => manual || this.isServing))
        void this.#sendAll(schedule.name);
      const next = isActive(schedule) ? this.#nextSlotOf(schedule) : Infinity;
      wakeAt = Math.min(wakeAt, next > now ? next : now + recheckMs);
    }
    this.#timer.set(wakeAt < Infinity ? wakeAt : undefined);
  }

  async #slotEntries(schedule: Schedule, now: number): Promise<ScheduleBody[]> {
    const {
      name,
      definition: { overlap },
    } = schedule;
    const room = maxUnsent - unsentIn(schedule).length;
    const isBusy = overlap !== "allow" && (await this.#hasUnfinishedTurn(schedule));
    if (room <= 0 || (isBusy && overlap === "wait")) return [];
    const { fire, skippedUpTo } = dueSlots(schedule, now);
    // Slots that are due together would overlap each other too.
    const fired =
      overlap === "allow"
        ? fire.slice(0, room)
        : overlap === "wait"
          ? fire.slice(0, 1)
          : fire.slice(isBusy ? fire.length : -1);
    const overlapped = overlap === "skip" ? fire.filter((slot) => !fired.includes(slot)) : [];
    return [
      ...(skippedUpTo === undefined ? [] : [{ slot: skippedUpTo, skipped: "missed" as const }]),
      ...overlapped.map((slot) => ({ slot, skipped: "overlap" as const })),
      ...fired.map((slot) => firingOf(schedule, slot)),
    ].map((body) => ({ type: "slot", name, ...body }));
  }

  async #hasUnfinishedTurn({ recent }: Schedule): Promise<boolean> {
    const lastFiring = recent.findLast((each) => "key" in each);
    if (!lastFiring) return false;
    return (
      !lastFiring.sent ||
      isUnfinished(await readTurnStatus(this.#deps.transcript, lastFiring.session, lastFiring.key))
    );
  }

  #nextSlotOf(schedule: Schedule): number {
    const next =
      this.#nextSlots.get(schedule) ?? slotAfter(schedule.definition, schedule.after) ?? Infinity;
    this.#nextSlots.set(schedule, next);
    return next;
  }

  async #sendAll(name: string): Promise<void> {
    if (this.#sending.has(name)) return;
    this.#sending.add(name);
    const { closing } = this.#deps;
    for (let [hasMore, failures] = [true, 0]; hasMore && !closing.aborted; ) {
      try {
        hasMore = await this.#sendNext(name);
        failures = 0;
      } catch (error) {
        if (++failures === 1 && !closing.aborted)
          this.#deps.log(
            `The schedule "${name}" cannot reach its session yet: ${messageOf(error)}`,
          );
        await sleep(backoffMs(failures, recheckMs, longestRetryMs), undefined, {
          signal: closing,
        }).catch(() => {});
      }
    }
  }

  /** Sends a schedule's oldest firing that is not yet sent. Resolves to false if there is none. */
  async #sendNext(name: string): Promise<boolean> {
    const next = await this.#stream.use(async ({ state }) => {
      const schedule = state.schedules.get(name);
      const [firing] = schedule ? unsentIn(schedule) : [];
      // This is in the stream's turn, so the next slot to be committed begins a new loop.
      if (!firing) this.#sending.delete(name);
      return schedule && firing && { schedule, firing };
    });
    if (!next) return false;
    const error = await this.#sender.send(next.schedule, next.firing);
    if (error) this.#deps.log(`The schedule "${name}" was refused by its session: ${error}`);
    await this.#stream.use(async (writer) => {
      const { source } = writer.state.schedules.get(name) ?? {};
      const isOver = source === "reminder" && !next.firing.manual;
      if (source)
        await commit(writer, [
          isOver
            ? { type: "schedule.removed", name }
            : { type: "slot.sent", name, key: next.firing.key, error },
        ]);
    });
    return true;
  }
}

async function commit(writer: Writer, entries: ScheduleBody[]): Promise<void> {
  if (entries.length > 0) await writer.commit((batch) => entries.map((body) => batch.add(body)));
}
