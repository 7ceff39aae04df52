// Carries frames between the routers of a cluster's machines, for `ClusterRouter`. NATS keeps
// messages in order but may lose any, so each is numbered, and a gap is reported through `onLoss`.
// A frame is delivered only once this machine's table has caught up with its sender's.
import type { RegistryVersion } from "../messages.ts";
import { clusterNamePattern } from "../names.ts";
import type { Registry } from "../routing/registry.ts";
import { Frame } from "../wire/frame.ts";
import { maxQueuedBytes } from "../wire/outbox.ts";
import { decodeEnvelope, encodeEnvelope, splitIntoPieces } from "./envelope.ts";
import type { Nats } from "./nats.ts";

/**
 * `nth` numbers one machine's messages to another, from 1 in each generation. `more` marks a piece
 * that is not its frame's last, and `probe` asks for an empty message in reply.
 */
export type ChannelHeader = RegistryVersion & {
  from: string;
  nth: number;
  more?: true;
  probe?: true;
};
type Arrival = { header: ChannelHeader; body: Buffer };
type Channel = { sent: number; received: number; pieces: Buffer[] };

interface MachineChannelsDeps {
  table: Registry;
  receive(machine: string, frame: Frame): void;
  /** Called when a message was lost. Only a new generation makes the waiting callers send again. */
  onLoss(): void;
  machinesOwingReplies(): Iterable<string>;
}

const probeMs = 1000;
const maxDeferredBytes = 4 * maxQueuedBytes;

export class MachineChannels {
  readonly #nats: Nats;
  readonly #deps: MachineChannelsDeps;
  readonly #channels = new Map<string, Channel>();
  readonly #congestionWaiters: (() => void)[] = [];
  readonly #deferred: Arrival[] = [];
  #deferredBytes = 0;
  readonly #unsent: { to: string; data: Buffer }[] = [];
  #unsentBytes = 0;
  #unpingedBytes = 0;
  #lastPing: Promise<boolean> | undefined;
  #sending = false;
  #lossReported = false;

  constructor(nats: Nats, deps: MachineChannelsDeps) {
    this.#nats = nats;
    this.#deps = deps;
    nats.connection.subscribe(this.#subjectOf(nats.settings.machine), {
      callback: (error, message) => {
        // NATS's "no responders" reply has no header, and is ignored. The table will show that the
        // machine has gone.
        const arrival = !error && decodeEnvelope<ChannelHeader>(message.data, isHeader);
        if (arrival) this.#arrive(arrival);
      },
    });
    // Probe each machine that owes a reply, because a lost message shows only when another follows
    // it.
    setInterval(() => {
      for (const machine of deps.machinesOwingReplies()) this.#publish(machine, { probe: true });
    }, probeMs);
  }

  get congested(): boolean {
    return this.#unsentBytes >= maxQueuedBytes;
  }

  whenUncongested(listener: () => void): void {
    this.#congestionWaiters.push(listener);
  }

  send(machine: string, frame: Buffer): void {
    const pieces = splitIntoPieces(frame, this.#nats.pieceBytes);
    for (const [n, piece] of pieces.entries())
      this.#publish(machine, n < pieces.length - 1 ? { more: true } : {}, piece);
  }

  /**
   * Restarts the numbering for a new generation, in which every call between machines is sent
   * again.
   */
  reset(): void {
    this.#channels.clear();
    this.#lossReported = false;
  }

  /** Delivers the messages that were waiting for the table to catch up. */
  deliverDeferred(): void {
    this.#deferredBytes = 0;
    for (const arrival of this.#deferred.splice(0)) this.#arrive(arrival);
  }

  /**
   * Delivers or defers a message. A sender's version only goes up, so none of its messages
   * overtakes one that is deferred.
   */
  #arrive(arrival: Arrival): void {
    const { table } = this.#deps;
    if (table.hasReached(arrival.header)) {
      if (arrival.header.generation === table.generation) this.#receive(arrival);
    } else if (this.#deferredBytes <= maxDeferredBytes) {
      this.#deferredBytes += arrival.body.length;
      this.#deferred.push(arrival);
    }
  }

  #receive({ header: { from, nth, more, probe }, body }: Arrival): void {
    const channel = this.#channelTo(from);
    if (nth !== channel.received + 1) {
      this.#reportLoss();
      return;
    }
    channel.received = nth;
    if (probe) this.#publish(from, {});
    if (body.length === 0) return;
    channel.pieces.push(body);
    if (more) return;
    const frame = Frame.tryDecode(Buffer.concat(channel.pieces.splice(0)));
    if (frame) this.#deps.receive(from, frame);
    else this.#reportLoss();
  }

  #reportLoss(): void {
    if (!this.#lossReported) this.#deps.onLoss();
    this.#lossReported = true;
  }

  #publish(to: string, flags: Pick<ChannelHeader, "more" | "probe">, body?: Buffer): void {
    const { settings } = this.#nats;
    const channel = this.#channelTo(to);
    channel.sent += 1;
    const header = {
      ...this.#deps.table.version,
      from: settings.machine,
      nth: channel.sent,
      ...flags,
    };
    const data = encodeEnvelope(header, body);
    this.#unsent.push({ to, data });
    this.#unsentBytes += data.length;
    if (!this.#sending) void this.#sendUnsent();
  }

  /**
   * Sends at most two pieces ahead of what NATS has received. On a slow link, a whole large frame
   * would delay the machine's heartbeats past its deadline. The pings also show `Liveness` that the
   * link is alive, since NATS sends nothing else while it receives the pieces.
   */
  async #sendUnsent(): Promise<void> {
    const { connection, liveness, pieceBytes, settings } = this.#nats;
    const reply = this.#subjectOf(settings.machine);
    this.#sending = true;
    while (this.#unsent.length > 0) {
      for (const { to, data } of this.#unsent.splice(0)) {
        connection.publish(this.#subjectOf(to), data, { reply });
        this.#unsentBytes -= data.length;
        this.#unpingedBytes += data.length;
        if (this.#unpingedBytes < pieceBytes) continue;
        this.#unpingedBytes = 0;
        const earlierPing = this.#lastPing;
        this.#lastPing = liveness.ping();
        // A ping also ends if the connection drops, which discards its buffer.
        await earlierPing;
      }
    }
    this.#sending = false;
    for (const listener of this.#congestionWaiters.splice(0)) listener();
  }

  #channelTo(machine: string): Channel {
    const channel = this.#channels.get(machine) ?? { sent: 0, received: 0, pieces: [] };
    this.#channels.set(machine, channel);
    return channel;
  }

  #subjectOf(machine: string): string {
    return this.#nats.subject(`to.${machine}`);
  }
}

function isHeader({ generation, seq, nth, from }: Record<string, unknown>): boolean {
  const named = typeof from === "string" && clusterNamePattern.test(from);
  return named && [generation, seq, nth].every(Number.isSafeInteger);
}
