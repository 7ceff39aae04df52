// Ends the lease of a silent machine before it expires. Each machine's `Lease` sends heartbeats to
// one other machine, its witness, which deletes the lease if they stop. Heartbeats are not stored,
// so they keep arriving while JetStream elects a leader or waits for a disk, and renewals do not.
import type { Msg, Subscription } from "@nats-io/transport-node";
import { uniqueId } from "../call-id.ts";
import { clusterNamePattern } from "../names.ts";
import { decodeEnvelope, encodeEnvelope } from "./envelope.ts";
import type { LeaseHolder, Leases } from "./leases.ts";
import type { Nats } from "./nats.ts";

/** Lets the witness delete this one revision of a lease, after `silenceMs` with no other heartbeat. */
type Heartbeat = LeaseHolder & { machine: string; silenceMs: number };

/** The witness that this process is to others, and the requests that it makes of its own. */
export class Witness {
  readonly #id = uniqueId();
  readonly #nats: Nats;
  readonly #leases: Leases;
  readonly #subscriptions: Subscription[];
  /** The timer that ends each watched machine's lease. */
  readonly #timers = new Map<string, NodeJS.Timeout>();

  constructor(nats: Nats, leases: Leases) {
    this.#nats = nats;
    this.#leases = leases;
    const listen = (name: string, receive: (message: Msg) => void): Subscription =>
      nats.connection.subscribe(this.#subject(name), {
        callback: (error, message) => void (error ?? receive(message)),
      });
    this.#subscriptions = [
      listen("wanted", (message) => this.#offer(message)),
      listen(this.#id, (message) => this.#watch(message)),
    ];
  }

  /** Returns the id of the first other witness to answer, if any does. */
  async findOther(): Promise<string | undefined> {
    const answer = await this.#ask("wanted", { id: this.#id });
    return answer && idIn(answer);
  }

  /** Resolves to true if `witness` has restarted its wait. It may have done so in any case. */
  async sendHeartbeat(witness: string, holder: LeaseHolder, silenceMs: number): Promise<boolean> {
    const heartbeat: Heartbeat = { ...holder, machine: this.#nats.settings.machine, silenceMs };
    return (await this.#ask(witness, heartbeat)) !== undefined;
  }

  close(): void {
    for (const subscription of this.#subscriptions) subscription.unsubscribe();
    for (const timer of this.#timers.values()) clearTimeout(timer);
  }

  #subject(name: string): string {
    return this.#nats.subject(`witness.${name}`);
  }

  async #ask(name: string, header: object): Promise<Msg | undefined> {
    const { connection, connectionId } = this.#nats;
    // The client would keep every request that is made while it has no connection.
    if (!connectionId) return undefined;
    return connection.request(this.#subject(name), encodeEnvelope(header)).catch(() => undefined);
  }

  #offer(message: Msg): void {
    const asker = idIn(message);
    if (asker && asker !== this.#id) message.respond(encodeEnvelope({ id: this.#id }));
  }

  #watch(message: Msg): void {
    const heartbeat = decodeEnvelope<Heartbeat>(message.data, isHeartbeat)?.header;
    if (!heartbeat) return;
    const { machine, silenceMs } = heartbeat;
    const timer = setTimeout(() => this.#endLease(heartbeat), silenceMs);
    clearTimeout(this.#timers.get(machine));
    this.#timers.set(machine, timer.unref());
    message.respond();
  }

  /** Leaves a lease that has been renewed, since its machine may have found another witness. */
  #endLease({ machine, revision, storedAt }: Heartbeat): void {
    this.#timers.delete(machine);
    const end = async (): Promise<void> => {
      const holder = await this.#leases.holderOf(machine);
      // NATS uses a revision again after it has lost writes, so the time is compared too.
      if (holder?.revision === revision && holder.storedAt === storedAt)
        await this.#leases.release(machine, holder);
    };
    // If NATS stays out of reach, the lease expires by itself.
    this.#nats.retry(end).catch(() => {});
  }
}

function idIn({ data }: Msg): string | undefined {
  const hasId = ({ id }: Record<string, unknown>): boolean => isName(id);
  return decodeEnvelope<{ id: string }>(data, hasId)?.header.id;
}

function isName(value: unknown): boolean {
  return typeof value === "string" && clusterNamePattern.test(value);
}

function isHeartbeat({ machine, revision, storedAt, silenceMs }: Record<string, unknown>): boolean {
  return isName(machine) && [revision, storedAt, silenceMs].every(Number.isSafeInteger);
}
