import type { RegistryVersion } from "../messages.ts";
import { clusterNamePattern } from "../names.ts";
import type { Registry } from "../routing/registry.ts";
import { Frame } from "../wire/frame.ts";
import { maxQueuedBytes } from "../wire/outbox.ts";
import { decodeEnvelope, encodeEnvelope, splitIntoPieces } from "./envelope.ts";
import type { Nats } from "./nats.ts";

/** `nth` counts one machine's messages to another, from 1 in each generation. */
export type Heading = RegistryVersion & { from: string; nth: number; more?: true; probe?: true };
type Arrival = { heading: Heading; body: Buffer };
type Lane = { sent: number; heard: number; pieces: Buffer[] };

interface Ends {
  table: Registry;
  hear(machine: string, frame: Frame): void;
  /** Something was lost, and only a new generation can tell those who wait for it. */
  lost(): void;
  /** The machines that owe a reply. */
  awaited(): Iterable<string>;
}

const probeMs = 1000;
const maxHeldBytes = 4 * maxQueuedBytes;

/**
 * Frames between machines, as NATS requests and replies. NATS keeps their order but may lose any,
 * so they are counted. None is heard before the supply events that its sender had heard.
 */
export class MachineChannels {
  readonly #nats: Nats;
  readonly #ends: Ends;
  readonly #lanes = new Map<string, Lane>();
  readonly #waitingForRoom: (() => void)[] = [];
  readonly #held: Arrival[] = [];
  #heldBytes = 0;
  #unflushedBytes = 0;
  #unpingedBytes = 0;
  #flushing = false;
  #broken = false;

  constructor(nats: Nats, ends: Ends) {
    this.#nats = nats;
    this.#ends = ends;
    nats.connection.subscribe(this.#subjectOf(nats.settings.machine), {
      callback: (error, message) => {
        // NATS's own reply, that nobody listens there, has no heading. The table will say so too.
        const arrival = !error && decodeEnvelope<Heading>(message.data, isHeading);
        if (arrival) this.#arrive(arrival);
      },
    });
    // The loss of a last message shows only when another follows it.
    setInterval(() => {
      for (const machine of ends.awaited()) this.#post(machine, { probe: true });
    }, probeMs);
  }

  get crowded(): boolean {
    return this.#unflushedBytes >= maxQueuedBytes;
  }

  whenRoom(act: () => void): void {
    this.#waitingForRoom.push(act);
  }

  send(machine: string, frame: Buffer): void {
    const pieces = splitIntoPieces(frame, this.#nats.pieceBytes);
    for (const [n, piece] of pieces.entries()) {
      this.#post(machine, n < pieces.length - 1 ? { more: true } : {}, piece);
      this.#unpingedBytes += piece.length;
      if (this.#unpingedBytes < this.#nats.pieceBytes) continue;
      // NATS answers nothing else while it receives these, and silence is taken for a cut link.
      void this.#nats.liveness.ping();
      this.#unpingedBytes = 0;
    }
    this.#unflushedBytes += frame.length;
    if (this.#unflushedBytes >= maxQueuedBytes / 2 && !this.#flushing) void this.#flush();
  }

  /** For a new generation, in which every call between machines is sent again. */
  reset(): void {
    this.#lanes.clear();
    this.#broken = false;
  }

  /** Hears what was waiting for the table. */
  deliverDeferred(): void {
    this.#heldBytes = 0;
    for (const arrival of this.#held.splice(0)) this.#arrive(arrival);
  }

  /** A sender's place only goes forwards, so nothing overtakes one of its own that is held. */
  #arrive(arrival: Arrival): void {
    const { table } = this.#ends;
    if (table.hasReached(arrival.heading)) {
      if (arrival.heading.generation === table.generation) this.#hear(arrival);
    } else if (this.#heldBytes <= maxHeldBytes) {
      this.#heldBytes += arrival.body.length;
      this.#held.push(arrival);
    }
  }

  #hear({ heading: { from, nth, more, probe }, body }: Arrival): void {
    const lane = this.#laneTo(from);
    if (nth !== lane.heard + 1) {
      this.#lose();
      return;
    }
    lane.heard = nth;
    if (probe) this.#post(from, {});
    if (body.length === 0) return;
    lane.pieces.push(body);
    if (more) return;
    const frame = frameIn(Buffer.concat(lane.pieces.splice(0)));
    if (frame) this.#ends.hear(from, frame);
    else this.#lose();
  }

  #lose(): void {
    if (!this.#broken) this.#ends.lost();
    this.#broken = true;
  }

  #post(to: string, marks: Pick<Heading, "more" | "probe">, body?: Buffer): void {
    const { connection, settings } = this.#nats;
    const lane = this.#laneTo(to);
    lane.sent += 1;
    const heading = {
      ...this.#ends.table.version,
      from: settings.machine,
      nth: lane.sent,
      ...marks,
    };
    const reply = this.#subjectOf(settings.machine);
    connection.publish(this.#subjectOf(to), encodeEnvelope(heading, body), { reply });
  }

  async #flush(): Promise<void> {
    this.#flushing = true;
    while (this.#unflushedBytes >= maxQueuedBytes / 2) {
      const bytes = this.#unflushedBytes;
      // It fails with the connection, whose buffer is then let go.
      await this.#nats.liveness.ping();
      this.#unflushedBytes -= bytes;
    }
    this.#flushing = false;
    for (const act of this.#waitingForRoom.splice(0)) act();
  }

  #laneTo(machine: string): Lane {
    const lane = this.#lanes.get(machine) ?? { sent: 0, heard: 0, pieces: [] };
    this.#lanes.set(machine, lane);
    return lane;
  }

  #subjectOf(machine: string): string {
    return this.#nats.subject(`to.${machine}`);
  }
}

function isHeading({ generation, seq, nth, from }: Record<string, unknown>): boolean {
  const named = typeof from === "string" && clusterNamePattern.test(from);
  return named && [generation, seq, nth].every(Number.isSafeInteger);
}

function frameIn(bytes: Buffer): Frame | undefined {
  try {
    return Frame.decode(bytes, "msgpack");
  } catch {
    return undefined;
  }
}
