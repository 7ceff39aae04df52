import { systemNodes } from "../../../protocol/names.ts";
import type { Entry } from "../../../store/stream/transcript.ts";
import type { EventSegment } from "../../../store/system/event-state.ts";
import {
  applyProcessChange,
  type ProcessBody,
  type ProcessChange,
  type Processes,
  type ProcessState,
  processStream,
} from "../../../store/system/process-entries.ts";
import { countUpTo, dropOldest, StreamIndex, type Timed } from "./stream-index.ts";

type Death = Extract<ProcessBody, { type: "death" }>;

/** A death, or the end of a recovery from one. `ms` is how long that took, if the death's time is known. */
export type ProcessMark = Timed & { id: string; kind: string } & (
    | { type: "death"; text: string }
    | { type: "recovery"; ms?: number }
  );

const maxChanges = 50_000;

/** Every process's states, as the supervisor recorded them. */
export class ProcessIndex extends StreamIndex {
  readonly changes: ProcessBody[] = [];
  readonly deaths: Death[] = [];
  readonly marks: ProcessMark[] = [];
  /** From the last record of each supervisor that was killed, until the next took over. */
  readonly gaps: { from: number; to: number }[] = [];
  readonly now: Processes = new Map();
  /** The pid of a supervisor that has not recorded its stop. */
  supervisor: number | undefined;
  readonly #onChange: (id: string) => void;
  readonly #base: Processes = new Map();
  /** The processes that have died and are not yet back, with the time of each death if it is known. */
  readonly #down = new Map<string, number | undefined>();
  /** The processes of a supervisor that was killed, until the next has adopted or replaced each. */
  #orphans: Processes = new Map();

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
      const orphans = [...this.now].filter(([, each]) => each.pid && canBeAdopted(each));
      this.#orphans = new Map([...this.#orphans, ...orphans]);
      this.gaps.push({ from: this.changes.at(-1)?.time ?? 0, to: change.time });
      const how = "had died, and this is when another took over";
      this.#addUnseenDeath(this.now.get(systemNodes.supervisor), how, change.time);
    }
    if (change.type === "process") this.#compareWithOrphan(change.process, change.time);
    if (change.type === "stop") this.#orphans.clear();
    if (change.type === "start") this.supervisor = change.pid;
    if (change.type === "stop") this.supervisor = undefined;
    if (change.time) this.#add(change, change.time);
  }

  /** No supervisor saw an orphan die, so its death shows only when another process has its id. */
  #compareWithOrphan({ id, pid }: ProcessState, time: number): void {
    const orphan = pid ? this.#orphans.get(id) : undefined;
    if (!orphan) return;
    this.#orphans.delete(id);
    const how = "had ended while there was no supervisor, and this is when it was replaced";
    if (orphan.pid !== pid) this.#addUnseenDeath(orphan, how, time);
  }

  #addUnseenDeath(process: ProcessState | undefined, how: string, time: number): void {
    if (!process) return;
    this.#add({ type: "death", id: process.id, how }, time, process.kind);
    this.#down.set(process.id, undefined);
  }

  #mark(change: ProcessBody, givenKind: string | undefined): void {
    const { time } = change;
    if (change.type === "stop") this.#down.clear();
    if (change.type === "gone") this.#down.delete(change.id);
    if (change.type === "death") {
      const { id } = change;
      const kind = givenKind ?? this.now.get(id)?.kind;
      if (!this.#down.has(id)) this.#down.set(id, time);
      if (kind) this.marks.push({ type: "death", id, kind, time, text: describeDeath(change) });
    }
    if (change.type !== "process" || /^(dead|restarting|starting)$/.test(change.process.state))
      return;
    const { id, kind, pid } = change.process;
    const since = this.#down.get(id);
    if (!this.#down.delete(id) || !pid) return;
    this.marks.push({ type: "recovery", id, kind, time, ms: since && Math.round(time - since) });
  }

  /** Starts from the processes as they were where retention cut the stream. */
  #beginAt({ at, supervisor, processes = [] }: Entry<EventSegment>): void {
    this.supervisor = supervisor;
    this.#add({ type: "start", pid: supervisor ?? 0 }, at);
    for (const process of processes) this.#add({ type: "process", process }, at);
  }

  #add(given: ProcessChange, clock: number, kind?: string): void {
    const change = { ...given, time: this.nextTime(clock) };
    const { time } = change;
    const label = labelOf(change, this.now);
    if (label) this.events.push({ time, label, ...(change.type === "death" && { fault: true }) });
    if (change.type === "death") this.deaths.push(change);
    if (change.type === "process") this.#onChange(change.process.id);
    this.#mark(change, kind);
    this.changes.push(change);
    applyProcessChange(this.now, change);
    for (const old of dropOldest(this.changes, maxChanges)) applyProcessChange(this.#base, old);
    for (const list of [this.events, this.deaths, this.marks, this.gaps] as unknown[][])
      dropOldest(list, maxChanges);
  }
}

function canBeAdopted({ kind, state }: ProcessState): boolean {
  return !/^(supervisor|harness|spare|worker)$/.test(kind) && state !== "dead";
}

export function describeDeath({ how, failure }: Pick<Death, "how" | "failure">): string {
  return failure ? `${how}: ${failure}` : how;
}

/** Returns the timeline's label for a change, or "" if the change is not worth showing. */
function labelOf(change: ProcessChange, before: Processes): string {
  if (change.type === "stop") return "Logos stopped";
  if (change.type === "death") return `${change.id} ${describeDeath(change)}`;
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
