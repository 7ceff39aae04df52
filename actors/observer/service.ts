// The observer node, which records membership events and broadcasts in batches. It also runs the
// tracer, if tracing is on.
import type { Bus, Registration } from "../../protocol/bus/bus.ts";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import type {
  Broadcast,
  Dropped,
  MembershipEvent,
  Outcome,
  RegistryVersion,
} from "../../protocol/messages.ts";
import { everyTopic, sessionAt, systemTopics } from "../../protocol/names.ts";
import type { Transcript, Writer } from "../../store/stream/transcript.ts";
import { type EventBody, eventStream } from "../../store/system/event-state.ts";
import type { Service } from "../node/lifecycle.ts";
import { openTracing, type TraceOptions, type Tracing } from "../traces/tracing.ts";

const placeKey = "place";
const batchMs = 20;
const maxBatchEntries = 512;
const maxDataBytes = 4096;

export interface ObserverOptions {
  name: string;
  /**
   * Whether to ask for the events that the previous observer missed, or start from this generation.
   */
  replacement: boolean;
  traces?: TraceOptions;
}

export async function loadObserver(
  { name, replacement, traces }: ObserverOptions,
  bus: Bus,
  transcript: Transcript,
): Promise<Service> {
  const writer = await transcript.claim(eventStream(name));
  const last = replacement ? await writer.attachment(placeKey) : undefined;
  const tracing = await openTracing(traces, process.env, { bus, transcript, writer });
  return new Observer(name, bus, writer, last as RegistryVersion | undefined, tracing);
}

/** Records what happens on the bus, in a stream of its own, and passes it on to the tracer. */
class Observer implements Service {
  readonly registration: Registration;
  readonly #bus: Bus;
  readonly #writer: Writer;
  readonly #tracing: Tracing;
  #batch: EventBody[] = [];
  #timer: NodeJS.Timeout | undefined;
  /**
   * The version of the last membership event recorded. If unset, a snapshot must be recorded next.
   */
  #place: RegistryVersion | undefined;
  #leave: ((error: unknown) => void) | undefined;
  #closed = false;

  constructor(
    id: string,
    bus: Bus,
    writer: Writer,
    place: RegistryVersion | undefined,
    tracing: Tracing,
  ) {
    this.registration = { id, role: "observer", epoch: writer.epoch, provides: [] };
    this.#bus = bus;
    this.#writer = writer;
    this.#place = place;
    this.#tracing = tracing;
    bus.follow(place ?? { generation: 0, seq: 0 }, (event) => this.#hearSupply(event));
    bus.subscribe(everyTopic, (heard) => this.#hearBroadcast(heard));
  }

  get warnings(): string[] | undefined {
    const { refusal, tracer } = this.#tracing;
    const warning = refusal ?? tracer?.trouble;
    return warning === undefined ? undefined : [warning];
  }

  serve(leave: (error?: unknown) => void, revise: () => void): void {
    this.#leave = leave;
    this.#tracing.tracer?.start(revise);
    let connected = true;
    this.#bus.changes.listen(() => {
      if (connected && !this.#bus.connected) this.#record({ type: "away" });
      ({ connected } = this.#bus);
    });
  }

  async answer(): Promise<Outcome> {
    throw new LogosError("unknown_tool", "An observer provides nothing.");
  }

  async drain(): Promise<void> {
    this.#closed = true;
    await this.#flush();
    await this.#tracing.tracer?.stop();
    await this.#writer.close();
  }

  #hearSupply(heard: MembershipEvent): void {
    this.#tracing.tracer?.backlog.hear(heard);
    const { generation, seq } = heard;
    if (this.#place?.generation === generation && this.#place.seq === seq) return;
    const follows = this.#place !== undefined || heard.type === "snapshot";
    if (!follows && !this.#bus.connected) return;
    this.#place = { generation, seq };
    this.#record({ type: "supply", event: follows ? heard : this.#bus.table.snapshot() });
  }

  #hearBroadcast(heard: Broadcast | Dropped): void {
    this.#tracing.tracer?.backlog.hear(heard);
    // A session's announcements only point into its transcript, and output may hold secrets.
    if (sessionAt(heard.topic) !== undefined || heard.topic === systemTopics.output) return;
    if (heard.type === "dropped") {
      this.#record({ type: "dropped", topic: heard.topic, count: heard.count });
      return;
    }
    const { from, topic, data } = heard;
    const bytes = Buffer.byteLength(JSON.stringify(data));
    this.#record({
      type: "broadcast",
      from,
      topic,
      ...(bytes > maxDataBytes ? { bytes } : { data }),
    });
  }

  #record(body: EventBody): void {
    if (this.#closed) return;
    if (this.#batch.push(body) >= maxBatchEntries) void this.#flush();
    else this.#timer ??= setTimeout(() => void this.#flush(), batchMs);
  }

  async #flush(): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const batch = this.#batch.splice(0);
    if (batch.length === 0) return;
    try {
      await this.#writer.append(batch, { attach: this.#place ? [[placeKey, this.#place]] : [] });
    } catch (error) {
      // The system goes on through a full disk. A snapshot will heal the gap when there is room.
      this.#place = undefined;
      this.#batch = this.#batch.filter(({ type }) => type !== "supply");
      if (!hasCode(error, "storage_failed")) this.#leave?.(error);
    }
  }
}
