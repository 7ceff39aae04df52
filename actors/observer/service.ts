// The observer node, which records membership events and broadcasts in batches. It also exports
// traces and notifications, if they are on.
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import type { Bus, Registration, Request } from "../../protocol/bus/bus.ts";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import type {
  Broadcast,
  Dropped,
  MembershipEvent,
  Outcome,
  RegistryVersion,
} from "../../protocol/messages.ts";
import { everyTopic, sessionAt, systemCalls, systemTopics } from "../../protocol/names.ts";
import type { Transcript, Writer } from "../../store/stream/transcript.ts";
import { type EventBody, eventStream } from "../../store/system/event-state.ts";
import type { ForgetOrder, ForgetResult } from "../../store/system/forgetting.ts";
import { nameTestOf } from "../../store/system/removals.ts";
import type { Export } from "../exports/open-export.ts";
import type { Service } from "../node/lifecycle.ts";
import { openNotifications } from "../notifications/notifying.ts";
import type { NotificationSettings } from "../notifications/settings.ts";
import { openTracing, type TraceOptions } from "../traces/tracing.ts";
import { erasedUpToKey, forgetEvents, versionKey } from "./forget.ts";

const batchMs = 20;
const maxBatchEntries = 512;
const maxDataBytes = 4096;

export interface ObserverOptions {
  name: string;
  /**
   * Whether to ask for the events that the previous observer missed, or start from this generation.
   */
  replacement: boolean;
  /** Sessions may have been running while there was no observer. */
  missed: boolean;
  traces?: TraceOptions;
  notifications?: NotificationSettings;
}

type StoredVersions = { last?: RegistryVersion; erasedUpTo?: RegistryVersion };

export async function loadObserver(
  { name, replacement, missed, traces, notifications }: ObserverOptions,
  bus: Bus,
  transcript: Transcript,
): Promise<Service> {
  const writer = await transcript.claim(eventStream(name));
  const last = replacement ? await writer.attachment(versionKey) : undefined;
  const erasedUpTo = await writer.attachment(erasedUpToKey);
  const deps = { bus, transcript, writer, missed };
  const exports = [
    await openTracing(traces, process.env, deps),
    await openNotifications(notifications, process.env, deps),
  ];
  return new Observer(name, deps, { last, erasedUpTo } as StoredVersions, exports);
}

/** Records what happens on the bus, in a stream of its own, and passes it on to the exporters. */
class Observer implements Service {
  readonly registration: Registration;
  readonly #bus: Bus;
  readonly #transcript: Transcript;
  readonly #writer: Writer;
  readonly #orders = new SerialQueue();
  readonly #exports: Export[];
  #batch: EventBody[] = [];
  #timer: NodeJS.Timeout | undefined;
  /**
   * The version of the last membership event recorded. If unset, a snapshot must be recorded next.
   */
  #version: RegistryVersion | undefined;
  #leave: ((error: unknown) => void) | undefined;
  #closed = false;

  constructor(
    id: string,
    { bus, transcript, writer }: { bus: Bus; transcript: Transcript; writer: Writer },
    { last: version, erasedUpTo }: StoredVersions,
    exports: Export[],
  ) {
    this.registration = { id, role: "observer", epoch: writer.epoch, provides: [] };
    this.#bus = bus;
    this.#transcript = transcript;
    this.#writer = writer;
    this.#version = version;
    this.#exports = exports;
    bus.follow(version ?? { generation: 0, seq: 0 }, (event) => {
      // The router still has the events from before an erasure, which name the erased sessions.
      const isErased = event.generation === erasedUpTo?.generation && event.seq <= erasedUpTo.seq;
      if (!isErased || version) this.#handleMembership(event);
    });
    bus.subscribe(everyTopic, (message) => this.#handleBroadcast(message));
  }

  get warnings(): string[] | undefined {
    const warnings = this.#exports.flatMap(
      ({ refusal, exporter }) => refusal ?? exporter?.trouble ?? [],
    );
    return warnings.length > 0 ? warnings : undefined;
  }

  serve(leave: (error?: unknown) => void, revise: () => void): void {
    this.#leave = leave;
    for (const { exporter } of this.#exports) exporter?.start(revise);
    let connected = true;
    this.#bus.changes.listen(() => {
      if (connected && !this.#bus.connected) this.#record({ type: "away" });
      ({ connected } = this.#bus);
    });
  }

  async answer({ name, args }: Request): Promise<Outcome> {
    if (name !== systemCalls.forget)
      throw new LogosError("unknown_tool", "An observer provides nothing.");
    const order = args as ForgetOrder;
    const { table, changes } = this.#bus;
    await changes.until(() => table.hasReached(order.heard ?? {}));
    return { result: await this.#orders.run(() => this.#forget(order)) };
  }

  async drain(): Promise<void> {
    this.#closed = true;
    await this.#flush();
    await this.#orders.drained();
    await Promise.all(this.#exports.map(({ exporter }) => exporter?.stop()));
    await this.#writer.close();
  }

  async #forget(order: ForgetOrder): Promise<ForgetResult> {
    if (this.#closed) throw new LogosError("stopping", "The observer is stopping.");
    const stream = eventStream(this.registration.id);
    const deps = { transcript: this.#transcript, stream, writer: this.#writer };
    if (!order.erase) return forgetEvents(deps, order);
    for (const { exporter } of this.#exports) exporter?.forget(nameTestOf(order.erase));
    // A later session may have an erased one's name. Its row is renamed too, up to the entry that is
    // added here, so the next membership event must be recorded as a snapshot.
    void this.#flush();
    this.#version = undefined;
    const [end] = await this.#writer.append<EventBody>([{ type: "erased" }]);
    return forgetEvents(deps, order, end?.seq);
  }

  #handleMembership(message: MembershipEvent): void {
    for (const { exporter } of this.#exports) exporter?.backlog.handle(message);
    const { generation, seq } = message;
    if (this.#version?.generation === generation && this.#version.seq === seq) return;
    const follows = this.#version !== undefined || message.type === "snapshot";
    if (!follows && !this.#bus.connected) return;
    this.#version = { generation, seq };
    this.#record({ type: "supply", event: follows ? message : this.#bus.table.snapshot() });
  }

  #handleBroadcast(message: Broadcast | Dropped): void {
    for (const { exporter } of this.#exports) exporter?.backlog.handle(message);
    // A session's announcements only point into its transcript, and output may hold secrets.
    if (sessionAt(message.topic) !== undefined || message.topic === systemTopics.output) return;
    if (message.type === "dropped") {
      this.#record({ type: "dropped", topic: message.topic, count: message.count });
      return;
    }
    const { from, topic, data } = message;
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
      await this.#writer.append(batch, {
        attach: this.#version ? [[versionKey, this.#version]] : [],
      });
    } catch (error) {
      // The system goes on through a full disk. A snapshot will heal the gap when there is room.
      this.#version = undefined;
      this.#batch = this.#batch.filter(({ type }) => type !== "supply");
      if (!hasCode(error, "storage_failed")) this.#leave?.(error);
    }
  }
}
