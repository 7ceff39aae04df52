import type { Bus, Registration } from "../../protocol/bus.ts";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import type { Broadcast, Dropped, Outcome, Place, SupplyEvent } from "../../protocol/messages.ts";
import { everyTopic, sessionAt, systemTopics } from "../../protocol/names.ts";
import { type EventBody, eventStream } from "../../store/event-fold.ts";
import type { Transcript, Writer } from "../../store/transcript.ts";
import type { Service } from "../lifecycle.ts";

const placeKey = "place";
const batchMs = 20;
const maxBatchEntries = 512;
const maxDataBytes = 4096;

/** A `replacement` asks for what its predecessor missed. Any other starts from this generation. */
export async function loadObserver(
  { name, replacement }: { name: string; replacement: boolean },
  bus: Bus,
  transcript: Transcript,
): Promise<Service> {
  const writer = await transcript.claim(eventStream(name));
  const last = replacement ? await writer.attachment(placeKey) : undefined;
  return new Observer(name, bus, writer, last as Place | undefined);
}

/** Records what happens on the bus, in a stream of its own. */
class Observer implements Service {
  readonly registration: Registration;
  readonly #bus: Bus;
  readonly #writer: Writer;
  #batch: EventBody[] = [];
  #timer: NodeJS.Timeout | undefined;
  /** Of the last supply event taken. Without one, only a snapshot can come next. */
  #place: Place | undefined;
  #leave: ((error: unknown) => void) | undefined;
  #closed = false;

  constructor(id: string, bus: Bus, writer: Writer, place: Place | undefined) {
    this.registration = { id, role: "observer", epoch: writer.epoch, provides: [] };
    this.#bus = bus;
    this.#writer = writer;
    this.#place = place;
    bus.follow(place ?? { generation: 0, seq: 0 }, (event) => this.#hearSupply(event));
    bus.subscribe(everyTopic, (heard) => this.#hearBroadcast(heard));
  }

  serve(leave: (error?: unknown) => void): void {
    this.#leave = leave;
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
    await this.#writer.close();
  }

  #hearSupply(heard: SupplyEvent): void {
    const { generation, seq } = heard;
    if (this.#place?.generation === generation && this.#place.seq === seq) return;
    const follows = this.#place !== undefined || heard.type === "snapshot";
    if (!follows && !this.#bus.connected) return;
    this.#place = { generation, seq };
    this.#record({ type: "supply", event: follows ? heard : this.#bus.table.snapshot() });
  }

  #hearBroadcast(heard: Broadcast | Dropped): void {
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
