import { type KV, Kvm } from "@nats-io/kv";
import { LogosError } from "../errors.ts";
import { apiCode, type Nats, wrongLastSequence } from "./nats.ts";

/** `life` is unique to one unbroken stay of a machine in the cluster. */
export type LeaseHolder = { leaseId: string; revision: number };

const part = "machines";
/** No machine has a dot in its name. */
const probeKey = "probe.room";
const probeBytes = 8192;

/** Which machines are in the cluster: a key for each, which expires unless it is renewed. */
export class Leases {
  readonly #bucket: KV;

  private constructor(bucket: KV) {
    this.#bucket = bucket;
  }

  static async open(nats: Nats): Promise<Leases> {
    const manager = new Kvm(nats.jetstream);
    return new Leases(await manager.open(nats.nameOf(part), { allow_direct: false }));
  }

  /** Makes the bucket, or sees that it has the lease which the settings ask for. */
  static async prepare(nats: Nats): Promise<void> {
    const { leaseMs: ttl } = nats.settings;
    await nats.retry(async () => {
      // A follower could answer a direct read, and say that a lease had run out when it had not.
      const options = { ttl, replicas: nats.replicas, allow_direct: false };
      const bucket = await new Kvm(nats.jetstream).create(nats.nameOf(part), options);
      const { ttl: found, streamInfo } = await bucket.status();
      if (found === ttl) return;
      if (streamInfo.state.messages > 0) {
        const advice = `To change it, stop every machine and wait for ${found} ms.`;
        const message = `The cluster's "leaseMs" is ${found}, and this config's is ${ttl}. ${advice}`;
        throw new LogosError("bad_config", message);
      }
      const age = { max_age: ttl * 1e6, duplicate_window: ttl * 1e6 };
      await nats.manager.streams.update(streamInfo.config.name, age);
    });
  }

  /** Throws if the store is full or nearly so, which NATS tells only by refusing a write. */
  async assertRoom(): Promise<void> {
    await this.#bucket.put(probeKey, new Uint8Array(probeBytes));
    await this.#bucket.put(probeKey, "");
  }

  async holderOf(machine: string): Promise<LeaseHolder | undefined> {
    const entry = await this.#bucket.get(machine);
    return entry?.operation === "PUT"
      ? { leaseId: entry.string(), revision: entry.revision }
      : undefined;
  }

  /** False if someone has it. */
  create(machine: string, life: string): Promise<boolean> {
    return won(this.#bucket.create(machine, life));
  }

  /** False if it has changed since it was read. */
  renew(machine: string, { leaseId, revision }: LeaseHolder): Promise<boolean> {
    return won(this.#bucket.update(machine, leaseId, revision));
  }

  async release(machine: string, { revision }: LeaseHolder): Promise<void> {
    await won(this.#bucket.delete(machine, { previousSeq: revision }));
  }
}

function won(write: Promise<unknown>): Promise<boolean> {
  return write.then(
    () => true,
    (error) => apiCode(error) !== wrongLastSequence && Promise.reject(error),
  );
}
