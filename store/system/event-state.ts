import type { Json } from "../../protocol/json.ts";
import type { Dropped, MembershipEvent } from "../../protocol/messages.ts";
import { Registry } from "../../protocol/routing/registry.ts";
import { toMessage } from "../../protocol/wire/validate.ts";
import { StreamState } from "../stream/stream-state.ts";
import type { Entry, Identity, Stream } from "../stream/transcript.ts";

export type EventBody =
  | Identity
  /** A membership event. The stored type keeps the name "supply". */
  | { type: "supply"; event: MembershipEvent }
  /** A broadcast. Data that are too long to keep are left out, and `bytes` is their length. */
  | ({ type: "broadcast"; from: string; topic: string } & ({ data: Json } | { bytes: number }))
  | Dropped
  /** The observer lost its link, so broadcasts may be missing here. */
  | { type: "away" };

export function eventStream(observer: string): Stream {
  return { kind: "event", name: observer };
}

/** The routing table, rebuilt from an observer's stream alone. */
export class EventState extends StreamState {
  readonly table = new Registry();
  /** The epoch of the writer that recorded the last membership event. */
  #lastEventEpoch: number | undefined;

  constructor(observer: string) {
    super(eventStream(observer));
  }

  protected reduce(raw: Entry): void {
    const entry = raw as Entry<EventBody>;
    if (entry.type !== "supply") return;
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
