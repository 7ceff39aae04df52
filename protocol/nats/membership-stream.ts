// Puts a cluster's membership changes in one order, which keeps E3 across machines. Each
// `ClusterRouter` proposes changes here, and applies everyone's in the order that JetStream stored
// them. A checkpoint is stored from time to time, so that a new router need not read from the
// start.
import { setTimeout as sleep } from "node:timers/promises";
import { ChangeSignal } from "../async/change-signal.ts";
import { LogosError } from "../errors.ts";
import { JetStreamLog, type LogSlot, type MessageRef } from "./jetstream-log.ts";
import { isFull, type Nats } from "./nats.ts";

/** Which incarnation of which machine's router sent a batch, and the batch's number. */
export type BatchSender = { machine: string; router: string; nth: number };

/** The header of a batch, of a checkpoint, or of a barrier, which only marks the stream's end. */
export type MembershipHeader = BatchSender | { upTo: number } | { barrier: true };

/** The state that every machine keeps equal by applying the same changes in the same order. */
interface Replica<Change, State> {
  apply(sender: BatchSender, changes: Change[]): void;
  save(): State;
  load(state: State): void;
}

const streamName = "supply";
const keptMessages = 10_000;
const messagesPerCheckpoint = 200;
const maxBatch = 256;
/**
 * NATS republishes each message as it stores it. That copy can be lost, so the stream is also
 * polled.
 */
const pollMs = 1000;

export class MembershipStream<Change, State> {
  readonly #nats: Nats;
  readonly #log: JetStreamLog<MembershipHeader>;
  readonly #sender: BatchSender;
  readonly #replica: Replica<Change, State>;
  readonly #proposed: Change[] = [];
  readonly #republished = new Map<number, LogSlot<MembershipHeader>>();
  readonly #changes = new ChangeSignal();
  #position = 0;
  /** The last value that was applied. */
  #lastApplied: MessageRef | undefined;
  #checkpointed = 0;
  #mayBeBehind = true;

  constructor(nats: Nats, sender: Omit<BatchSender, "nth">, replica: Replica<Change, State>) {
    this.#nats = nats;
    this.#log = new JetStreamLog(nats, streamName);
    this.#sender = { ...sender, nth: 0 };
    this.#replica = replica;
  }

  static check(nats: Nats): Promise<void> {
    return new JetStreamLog(nats, streamName).check();
  }

  static prepare(nats: Nats): Promise<void> {
    const republish = { src: nats.subject(`${streamName}.>`), dest: nats.subject("supplied.>") };
    return new JetStreamLog(nats, streamName).prepare({ max_msgs: keptMessages, republish });
  }

  /** Changes come back in the order in which they were proposed. A batch may come twice. */
  propose(change: Change): void {
    this.#proposed.push(change);
    this.#changes.fire();
  }

  /** Runs until it fails. */
  async run(): Promise<never> {
    const nats = this.#nats;
    const [from, to] = [nats.subject("supplied."), nats.subject(`${streamName}.`)];
    nats.connection.subscribe(`${from}>`, {
      callback: (error, { subject, headers, data }) => {
        const seq = error ? 0 : Number(headers?.get("Nats-Sequence"));
        if (!(seq > this.#position) || this.#republished.size >= keptMessages) return;
        const stored = this.#log.decode(
          seq,
          to + subject.slice(from.length),
          data,
          nats.connectionId,
        );
        // Only a read of the stream itself can show that a `seq` holds no value.
        if (stored) this.#republished.set(seq, { seq, record: stored });
        else this.#mayBeBehind = true;
        this.#changes.fire();
      },
    });
    setInterval(() => {
      this.#mayBeBehind = true;
      this.#changes.fire();
    }, pollMs);
    const checkpoint = await this.#log.last("checkpoint");
    if (checkpoint && "upTo" in checkpoint.header) {
      this.#replica.load(await checkpoint.value());
      this.#position = checkpoint.header.upTo;
      this.#lastApplied = checkpoint.ref;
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
   * Stores a batch. A full store is an error for a router that is running, and the next router
   * waits here with its first batch. A supervisor that has no router finds that the store is full,
   * and reports it.
   */
  async #put(header: MembershipHeader, changes: Change[]): Promise<void> {
    for (;;) {
      const position = this.#position;
      const ref = await this.#log.put("changes", header, changes).catch((error) => {
        if (!isFull(error) || this.#sender.nth > 1) throw error;
      });
      if (ref && ref.seq <= position) throw writesLost();
      if (ref) return;
      await sleep(pollMs);
    }
  }

  /**
   * Throws if NATS has lost a change that was applied, since this replica could then never agree
   * with the others.
   */
  async #assertNothingLost(): Promise<void> {
    const lastApplied = this.#lastApplied;
    if (!lastApplied || (await this.#log.confirm(lastApplied))) return;
    // A new leader may only be behind. Storing a barrier proves that it has caught up.
    await this.#put({ barrier: true }, []);
    if (!(await this.#log.confirm(lastApplied))) throw writesLost();
  }

  async #follow(): Promise<never> {
    for (;;) {
      await this.#changes.until(() => this.#mayBeBehind || this.#republished.size > 0);
      const wanted = this.#position + 1;
      const next = this.#republished.get(wanted) ?? (await this.#log.nextSlot(">", wanted));
      if (!next) this.#mayBeBehind = false;
      await this.#assertNothingLost();
      if (!next) continue;
      // A `seq` in the middle is empty if NATS took back a message that was over an account's
      // limit.
      if (next.seq === wanted || (await this.#log.state()).first_seq <= wanted)
        await this.#apply(next);
      else throw new LogosError("bad_transcript", "The supply stream has lost changes.");
      for (const seq of this.#republished.keys())
        if (seq <= this.#position) this.#republished.delete(seq);
    }
  }

  async #apply({ seq, record }: LogSlot<MembershipHeader>): Promise<void> {
    if (!record) {
      this.#position = seq;
      return;
    }
    const { header, value } = record;
    this.#lastApplied = record.ref;
    if ("upTo" in header) this.#checkpointed = Math.max(this.#checkpointed, header.upTo);
    if ("router" in header) this.#replica.apply(header, await value());
    this.#position = seq;
    const isOwn = "router" in header && header.router === this.#sender.router;
    if (!isOwn || seq - this.#checkpointed < messagesPerCheckpoint) return;
    this.#checkpointed = seq;
    // If the checkpoint fails, another is due soon. A lasting failure also ends `#send`, which
    // reports it.
    this.#log.put("checkpoint", { upTo: seq }, this.#replica.save()).catch(() => {});
  }
}

function writesLost(): LogosError {
  const message = "NATS has lost its last writes, so this machine's processes are started again.";
  return new LogosError("fenced", message);
}
