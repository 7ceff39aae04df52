import { systemNodes } from "../../../protocol/names.ts";
import type { Entry } from "../../../store/stream/transcript.ts";
import type { EventSegment } from "../../../store/system/event-state.ts";
import {
  applyProcessChange,
  type ProcessBody,
  type ProcessChange,
  type Processes,
  processStream,
} from "../../../store/system/process-entries.ts";
import { countUpTo, dropOldest, StreamIndex } from "./stream-index.ts";

type Death = Extract<ProcessBody, { type: "death" }>;

const maxChanges = 50_000;

/** Every process's states, as the supervisor recorded them. */
export class ProcessIndex extends StreamIndex {
  readonly changes: ProcessBody[] = [];
  readonly deaths: Death[] = [];
  readonly now: Processes = new Map();
  /** The pid of a supervisor that has not recorded its stop. */
  supervisor: number | undefined;
  readonly #onChange: (id: string) => void;
  readonly #base: Processes = new Map();

  /** `onChange` is called with the id of each process that changes. */
  constructor(onChange: (id: string) => void) {
    super(processStream);
    this.#onChange = onChange;
  }

  at(time: number): Processes {
    const count = countUpTo(this.changes, time);
    if (count === this.changes.length) return this.now;
    const processes = new Map(this.#base);
    for (const change of this.changes.slice(0, count)) applyProcessChange(processes, change);
    return processes;
  }

  protected apply(raw: Entry): void {
    if (raw.type === "segment") {
      this.#beginAt(raw as Entry<EventSegment>);
      return;
    }
    const { seq, at, epoch, more, ...change } = raw as Entry<ProcessBody>;
    if (change.type === "start" && (this.supervisor ?? change.pid) !== change.pid) {
      const how = "had died, and this is when another took over";
      this.#add({ type: "death", id: systemNodes.supervisor, how }, change.time);
    }
    if (change.type === "start") this.supervisor = change.pid;
    if (change.type === "stop") this.supervisor = undefined;
    if (change.time) this.#add(change, change.time);
  }

  /** Starts from the processes as they were where retention cut the stream. */
  #beginAt({ at, supervisor, processes = [] }: Entry<EventSegment>): void {
    this.supervisor = supervisor;
    this.#add({ type: "start", pid: supervisor ?? 0 }, at);
    for (const process of processes) this.#add({ type: "process", process }, at);
  }

  #add(given: ProcessChange, clock: number): void {
    const change = { ...given, time: this.nextTime(clock) };
    const { time } = change;
    const label = labelOf(change, this.now);
    if (label) this.events.push({ time, label, ...(change.type === "death" && { fault: true }) });
    if (change.type === "death") this.deaths.push(change);
    if (change.type === "process") this.#onChange(change.process.id);
    this.changes.push(change);
    applyProcessChange(this.now, change);
    for (const old of dropOldest(this.changes, maxChanges)) applyProcessChange(this.#base, old);
    for (const list of [this.events, this.deaths] as unknown[][]) dropOldest(list, maxChanges);
  }
}

/** Returns the timeline's label for a change, or "" if the change is not worth showing. */
function labelOf(change: ProcessChange, before: Processes): string {
  if (change.type === "stop") return "Logos stopped";
  if (change.type === "death") return `${change.id} ${change.how}`;
  if (change.type === "gone")
    return before.get(change.id)?.kind === "spare" ? "" : `${change.id} no longer has a process`;
  if (change.type !== "process" || change.process.kind === "spare") return "";
  const { id, state, value, waitingFor, needs = [] } = change.process;
  const was = before.get(id);
  if (waitingFor.length > 0 && was?.waitingFor.join() !== waitingFor.join())
    return `${id} waits for ${waitingFor.join(", ")}`;
  if (was?.state !== state) return `${id} is ${state}`;
  const moved = needs.find((need, nth) => need.state !== was.needs?.[nth]?.state);
  if (moved) return `${id}: its need of ${moved.name} is ${moved.state}`;
  return JSON.stringify(value) === JSON.stringify(was.value) ? "" : `${id} is ${state}`;
}
