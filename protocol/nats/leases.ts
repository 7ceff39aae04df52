import { type KV, Kvm } from "@nats-io/kv";
import { LogosError } from "../errors.ts";
import { apiCode, type Nats, wrongLastSequence } from "./nats.ts";

/** `leaseId` identifies one unbroken stay of a machine in the cluster. */
export type LeaseHolder = { leaseId: string; revision: number; storedAt: number };

const bucketName = "machines";
/**
 * The key that `assertRoom` writes. It cannot clash with a lease, since no machine's name has a
 * dot.
 */
const probeKey = "probe.room";
const probeBytes = 8192;

/**
 * The machines' leases: a bucket with a key for each machine, which expires unless it is renewed.
 */
export class Leases {
  readonly #bucket: KV;

  private constructor(bucket: KV) {
    this.#bucket = bucket;
  }

  static async open(nats: Nats): Promise<Leases> {
    const manager = new Kvm(nats.jetstream);
    return new Leases(await manager.open(nats.nameOf(bucketName), { allow_direct: false }));
  }

  /** Creates the bucket, or checks that its expiry is the `leaseMs` in the settings. */
  static async prepare(nats: Nats): Promise<void> {
    const { leaseMs: ttl } = nats.settings;
    await nats.retry(async () => {
      // Forbid direct reads. A follower could answer one, and report a live lease as expired.
      const options = { ttl, replicas: nats.replicas, allow_direct: false };
      const bucket = await new Kvm(nats.jetstream).create(nats.nameOf(bucketName), options);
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

  /** Throws if the store is full or nearly so, which NATS shows only by refusing a write. */
  async assertRoom(): Promise<void> {
    await this.#bucket.put(probeKey, new Uint8Array(probeBytes));
    await this.#bucket.put(probeKey, "");
  }

  async holderOf(machine: string): Promise<LeaseHolder | undefined> {
    const entry = await this.#bucket.get(machine);
    return entry?.operation === "PUT"
      ? { leaseId: entry.string(), revision: entry.revision, storedAt: entry.created.getTime() }
      : undefined;
  }

  /** Takes a machine's lease. Returns false if the lease is already owned. */
  create(machine: string, leaseId: string): Promise<boolean> {
    return wasAccepted(this.#bucket.create(machine, leaseId));
  }

  /** Returns false if the lease has changed since it was read. */
  renew(machine: string, { leaseId, revision }: LeaseHolder): Promise<boolean> {
    return wasAccepted(this.#bucket.update(machine, leaseId, revision));
  }

  async release(machine: string, { revision }: LeaseHolder): Promise<void> {
    await wasAccepted(this.#bucket.delete(machine, { previousSeq: revision }));
  }
}

function wasAccepted(write: Promise<unknown>): Promise<boolean> {
  return write.then(
    () => true,
    (error) => apiCode(error) !== wrongLastSequence && Promise.reject(error),
  );
}
