import type { Json } from "../../protocol/json.ts";
import type { Dropped, MembershipEvent, Snapshot } from "../../protocol/messages.ts";
import { Registry } from "../../protocol/routing/registry.ts";
import { toMessage } from "../../protocol/wire/validate.ts";
import { StreamState } from "../stream/stream-state.ts";
import type { Entry, Identity, Stream } from "../stream/transcript.ts";
import {
  applyProcessChange,
  type ProcessBody,
  type Processes,
  type ProcessState,
} from "./process-entries.ts";

/** What the entries that retention dropped added up to. */
type EventSnapshot = {
  /** The routing table, and the epoch of the writer that recorded its last event. */
  table?: Snapshot;
  tableEpoch?: number;
  processes?: ProcessState[];
  /** The pid of a supervisor that had not recorded its stop. */
  supervisor?: number;
};

export type EventSegment = Extract<Identity, { type: "segment" }> & EventSnapshot;

export type EventBody =
  | Exclude<Identity, { type: "segment" }>
  | EventSegment
  /** A membership event. The stored type keeps the name "supply". */
  | { type: "supply"; event: MembershipEvent }
  /** A broadcast. Data that are too long to keep are left out, and `bytes` is their length. */
  | ({ type: "broadcast"; from: string; topic: string } & ({ data: Json } | { bytes: number }))
  | Dropped
  /** The observer lost its link, so broadcasts may be missing here. */
  | { type: "away" }
  /** A session was erased here, or an erasure has blanked the entry that was here. */
  | { type: "erased" };

export function eventStream(observer: string): Stream {
  return { kind: "event", name: observer };
}

/** The routing table, rebuilt from an observer's stream alone, or the processes, from the supervisor's. */
export class EventState extends StreamState {
  readonly table = new Registry();
  /** The epoch of the writer that recorded the last membership event. */
  #lastEventEpoch: number | undefined;
  readonly #processes: Processes = new Map();
  #supervisor: number | undefined;

  constructor(observer: string) {
    super(eventStream(observer));
  }

  snapshot(): EventSnapshot {
    return {
      ...(this.#lastEventEpoch && {
        table: this.table.snapshot(),
        tableEpoch: this.#lastEventEpoch,
      }),
      ...(this.#processes.size > 0 && { processes: [...this.#processes.values()] }),
      supervisor: this.#supervisor,
    };
  }

  protected reduce(raw: Entry): void {
    const entry = raw as Entry<EventBody | ProcessBody>;
    if (entry.type === "segment") this.#restore(entry);
    if (entry.type === "supply") this.#applyMembership(entry);
    if (entry.type === "start") this.#supervisor = entry.pid;
    if (entry.type === "stop") this.#supervisor = undefined;
    if ("time" in entry) applyProcessChange(this.#processes, entry);
  }

  #restore({ table, tableEpoch, processes = [], supervisor }: EventSnapshot): void {
    this.assert("I1", !table || isMembershipEvent(table), "it has no routing table");
    if (table) this.table.apply(table);
    this.#lastEventEpoch = tableEpoch;
    for (const process of processes) this.#processes.set(process.id, process);
    this.#supervisor = supervisor;
  }

  #applyMembership(entry: Entry<Extract<EventBody, { type: "supply" }>>): void {
    const { event } = entry;
    const { generation, seq } = this.table;
    this.assert("I1", isMembershipEvent(event), "it is not a supply event");
    if (event.type === "snapshot") {
      const forwards =
        event.generation === generation ? event.seq >= seq : event.generation > generation;
      // Generations restart when a stream is moved to another home, where it has a new writer.
      this.assert(
        "E3",
        forwards || entry.epoch !== this.#lastEventEpoch,
        "the snapshot goes backwards",
      );
    } else {
      const next = event.generation === generation && event.seq === seq + 1;
      this.assert(
        "E3",
        next && this.#lastEventEpoch,
        `it does not follow event ${generation}.${seq}`,
      );
      const known = event.type === "online" || this.table.node(event.id);
      this.assert("E3", known, "the node that left was not in the table");
    }
    this.table.apply(event);
    this.#lastEventEpoch = entry.epoch;
  }
}

function isMembershipEvent(value: unknown): boolean {
  try {
    return ["snapshot", "online", "offline"].includes(toMessage(value).type);
  } catch {
    return false;
  }
}
