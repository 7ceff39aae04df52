import { setTimeout as sleep } from "node:timers/promises";
import { ChangeSignal } from "../async/change-signal.ts";
import { LogosError } from "../errors.ts";
import { JetStreamLog, type LogSlot, type MessageRef } from "./jetstream-log.ts";
import { isFull, type Nats } from "./nats.ts";

/** Which life of which machine's router sent a batch, and how many it had sent by then. */
export type BatchSender = { machine: string; router: string; nth: number };

/** Of a batch, of a checkpoint, or of a message that only shows where the stream ends. */
export type Heading = BatchSender | { upTo: number } | { barrier: true };

/** What every machine keeps in step, by taking the same changes in the same order. */
interface Replica<Change, State> {
  apply(sender: BatchSender, changes: Change[]): void;
  save(): State;
  load(state: State): void;
}

const part = "supply";
const keptMessages = 10_000;
const messagesPerCheckpoint = 200;
const maxBatch = 256;
/** A message is passed on as it is stored, but that can be lost. */
const pollMs = 1000;

/** The one order of a cluster's supply changes, which is E3 across machines. */
export class MembershipStream<Change, State> {
  readonly #nats: Nats;
  readonly #shelf: JetStreamLog<Heading>;
  readonly #sender: BatchSender;
  readonly #replica: Replica<Change, State>;
  readonly #proposed: Change[] = [];
  readonly #passedOn = new Map<number, LogSlot<Heading>>();
  readonly #changes = new ChangeSignal();
  #position = 0;
  /** The last value that was taken. */
  #taken: MessageRef | undefined;
  #checkpointed = 0;
  #mayBeBehind = true;

  constructor(nats: Nats, sender: Omit<BatchSender, "nth">, replica: Replica<Change, State>) {
    this.#nats = nats;
    this.#shelf = new JetStreamLog(nats, part);
    this.#sender = { ...sender, nth: 0 };
    this.#replica = replica;
  }

  static check(nats: Nats): Promise<void> {
    return new JetStreamLog(nats, part).check();
  }

  static prepare(nats: Nats): Promise<void> {
    const republish = { src: nats.subject(`${part}.>`), dest: nats.subject("supplied.>") };
    return new JetStreamLog(nats, part).prepare({ max_msgs: keptMessages, republish });
  }

  /** Changes come back in the order in which they were proposed. A batch may come twice. */
  propose(change: Change): void {
    this.#proposed.push(change);
    this.#changes.fire();
  }

  /** Runs until it fails. */
  async run(): Promise<never> {
    const nats = this.#nats;
    const [from, to] = [nats.subject("supplied."), nats.subject(`${part}.`)];
    nats.connection.subscribe(`${from}>`, {
      callback: (error, { subject, headers, data }) => {
        const seq = error ? 0 : Number(headers?.get("Nats-Sequence"));
        if (!(seq > this.#position) || this.#passedOn.size >= keptMessages) return;
        const stored = this.#shelf.decode(
          seq,
          to + subject.slice(from.length),
          data,
          nats.connectionId,
        );
        // Only the stream itself can say that a place holds nothing.
        if (stored) this.#passedOn.set(seq, { seq, record: stored });
        else this.#mayBeBehind = true;
        this.#changes.fire();
      },
    });
    setInterval(() => {
      this.#mayBeBehind = true;
      this.#changes.fire();
    }, pollMs);
    const checkpoint = await this.#shelf.last("checkpoint");
    if (checkpoint && "upTo" in checkpoint.header) {
      this.#replica.load(await checkpoint.value());
      this.#position = checkpoint.header.upTo;
      this.#taken = checkpoint.ref;
    }
    return Promise.race([this.#follow(), this.#send()]);
  }

  async #send(): Promise<never> {
    for (;;) {
      await this.#changes.until(() => this.#proposed.length > 0);
      this.#sender.nth += 1;
      await this.#put(this.#sender, this.#proposed.splice(0, maxBatch));
    }
  }

  /**
   * A full store ends a router that is at work, and the next one waits here with its first batch. A
   * supervisor that has no router finds that the store is full, and reports it.
   */
  async #put(heading: Heading, changes: Change[]): Promise<void> {
    for (;;) {
      const position = this.#position;
      const mark = await this.#shelf.put("changes", heading, changes).catch((error) => {
        if (!isFull(error) || this.#sender.nth > 1) throw error;
      });
      if (mark && mark.seq <= position) throw wentBack();
      if (mark) return;
      await sleep(pollMs);
    }
  }

  /** Throws if NATS has lost a change that was taken, since the replica can then never agree. */
  async #expectTaken(): Promise<void> {
    const taken = this.#taken;
    if (!taken || (await this.#shelf.confirm(taken))) return;
    // A new leader may only be behind. It has caught up once it has stored a message.
    await this.#put({ barrier: true }, []);
    if (!(await this.#shelf.confirm(taken))) throw wentBack();
  }

  async #follow(): Promise<never> {
    for (;;) {
      await this.#changes.until(() => this.#mayBeBehind || this.#passedOn.size > 0);
      const wanted = this.#position + 1;
      const next = this.#passedOn.get(wanted) ?? (await this.#shelf.nextSlot(">", wanted));
      if (!next) this.#mayBeBehind = false;
      await this.#expectTaken();
      if (!next) continue;
      // A place in the middle is empty if NATS took back a message that passed an account's limit.
      if (next.seq === wanted || (await this.#shelf.state()).first_seq <= wanted)
        await this.#take(next);
      else throw new LogosError("bad_transcript", "The supply stream has lost changes.");
      for (const seq of this.#passedOn.keys())
        if (seq <= this.#position) this.#passedOn.delete(seq);
    }
  }

  async #take({ seq, record }: LogSlot<Heading>): Promise<void> {
    if (!record) {
      this.#position = seq;
      return;
    }
    const { header, value } = record;
    this.#taken = record.ref;
    if ("upTo" in header) this.#checkpointed = Math.max(this.#checkpointed, header.upTo);
    if ("router" in header) this.#replica.apply(header, await value());
    this.#position = seq;
    const own = "router" in header && header.router === this.#sender.router;
    if (!own || seq - this.#checkpointed < messagesPerCheckpoint) return;
    this.#checkpointed = seq;
    // If this fails, another is due soon. A failure that lasts also ends `#send`, which reports it.
    this.#shelf.put("checkpoint", { upTo: seq }, this.#replica.save()).catch(() => {});
  }
}

function wentBack(): LogosError {
  const message = "NATS has lost its last writes, so this machine's processes are started again.";
  return new LogosError("fenced", message);
}
