// Acquires and renews a machine's lease on NATS, without which the machine runs nothing.
// `joinCluster` creates the `Lease`. It keeps the machine's deadline ahead of the first moment at
// which the lease could end: by expiring, or by a witness that has heard no heartbeat. At the
// deadline it fences the machine, then keeps trying to acquire a new lease.
import { setTimeout as sleep } from "node:timers/promises";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import type { LeaseHolder, Leases } from "../../protocol/nats/leases.ts";
import { isFull, isRetryable, type Nats } from "../../protocol/nats/nats.ts";
import { type ClusterSettings, describeNats } from "../../protocol/nats/settings.ts";
import { Witness } from "../../protocol/nats/witness.ts";
import type { Home } from "../local/home.ts";
import { attempt } from "../os/attempt.ts";
import type { CommitRestorer } from "./commit-restorer.ts";
import { fence, machineTime } from "./fence.ts";

/**
 * The share of the lease's time that the machine uses. The rest is the margin between this
 * machine's stop and another's takeover.
 */
const usableShare = 0.8;
const renewalsPerLease = 10;
const renewalsPerSilence = 3;
const heartbeatsPerSilence = 12;
const retryMs = 100;
const fullRetryMs = 1000;
const acquireMarginMs = 10_000;

interface Renewal {
  holder: LeaseHolder;
  /** The latest deadline that heartbeats can give, since the lease expires in any case. */
  until: number;
  /** The only witness that has been told of this revision, and so the only one that can end it. */
  witness?: string | undefined;
}

export class Lease {
  readonly changes = new ChangeSignal();
  /** The lease's id, which survives a restart of the supervisor unless the lease has run out. */
  id: string;
  owned = false;
  /** Set once the lease can never be acquired. */
  failure: LogosError | undefined;
  readonly #hasRouter: () => boolean;
  readonly #nats: Nats;
  readonly #restorer: CommitRestorer;
  readonly #leases: Leases;
  readonly #settings: ClusterSettings;
  readonly #home: Home;
  readonly #ended = new AbortController();
  readonly #renewing: Promise<void>;
  readonly #witness: Witness;
  /** How long this machine may be silent, which is `leaseMs` if it takes no witness. */
  readonly #silenceMs: number;
  readonly #heartbeats: NodeJS.Timeout | undefined;
  /** The witness for the next renewal. It is forgotten when it fails to answer. */
  #nextWitness: string | undefined;
  #renewal: Renewal | undefined;
  /** The machine's deadline, in `machineTime`. */
  #until = 0;
  #deadline: NodeJS.Timeout | undefined;
  #rival: LeaseHolder | undefined;
  /** The error that the last renewal threw, if any. */
  #lastError: unknown;

  constructor(
    nats: Nats,
    leases: Leases,
    restorer: CommitRestorer,
    home: Home,
    hasRouter: () => boolean,
  ) {
    this.#hasRouter = hasRouter;
    this.id = home.lease()?.life ?? "";
    this.#leases = leases;
    this.#nats = nats;
    this.#restorer = restorer;
    this.#settings = nats.settings;
    this.#home = home;
    this.#witness = new Witness(nats, leases);
    const { leaseMs, silenceMs = leaseMs } = nats.settings;
    this.#silenceMs = Math.min(silenceMs, leaseMs);
    if (silenceMs < leaseMs)
      this.#heartbeats = setInterval(() => this.#sendHeartbeat(), this.#heartbeatMs).unref();
    this.#renewing = this.#renewForever();
  }

  /** An error that will not pass, and that the user must fix before the lease can be renewed. */
  get blockingError(): LogosError | undefined {
    const { refusal } = this.#nats;
    const error = this.#lastError;
    if (refusal) {
      const advice = "If you change them there, run `logos up`.";
      return new LogosError(refusal.code, `${refusal.message} ${advice}`);
    }
    if (isFull(error)) return this.#nats.storeFullError(error);
    if (error instanceof LogosError) return error;
    if (error === undefined || isRetryable(error)) return undefined;
    const message = `${describeNats(this.#settings)} refuses its lease: ${messageOf(error)}.`;
    return new LogosError("storage_failed", message);
  }

  get #heartbeatMs(): number {
    return this.#silenceMs / heartbeatsPerSilence;
  }

  /** Renewals alone must keep the deadline ahead, since the witness may be lost. */
  get #renewalMs(): number {
    return Math.min(
      this.#settings.leaseMs / renewalsPerLease,
      this.#silenceMs / renewalsPerSilence,
    );
  }

  /** Resolves once the lease is owned. An earlier lease of this name may have to run out first. */
  async acquired(): Promise<void> {
    const limit = AbortSignal.timeout(this.#settings.leaseMs + acquireMarginMs);
    const decided = (): boolean => this.owned || !!(this.failure ?? this.blockingError);
    await this.changes.until(decided, limit).catch(() => {});
    if (this.owned) return;
    const reason = messageOf(this.#lastError ?? "its name is still held");
    const why = `This machine could not join ${describeNats(this.#settings)}: ${reason}.`;
    throw this.failure ?? this.blockingError ?? new LogosError("storage_failed", why);
  }

  /** Releases the lease once nothing runs here, so that others need not wait for it to end. */
  async release(): Promise<void> {
    const { machine } = this.#settings;
    this.#ended.abort();
    await this.#renewing;
    this.#renewal = undefined;
    this.#witness.close();
    clearInterval(this.#heartbeats);
    clearTimeout(this.#deadline);
    if (!this.owned) return;
    // If either call fails, the lease runs out by itself.
    const holder = await this.#leases.holderOf(machine).catch(() => {});
    if (holder?.leaseId === this.id) await this.#leases.release(machine, holder).catch(() => {});
  }

  async #renewForever(): Promise<void> {
    const { signal } = this.#ended;
    while (!signal.aborted && !this.failure) {
      let pauseMs = retryMs;
      try {
        if (await this.#renew()) pauseMs = this.#renewalMs;
        this.#lastError = undefined;
      } catch (error) {
        this.#recordError(error);
        if (isFull(error)) pauseMs = fullRetryMs;
      }
      // A new connection ends the pause, because NATS may have come back without the lease.
      const [id, until] = [this.#nats.connectionId, machineTime() + pauseMs];
      do await sleep(retryMs, undefined, { signal }).catch(() => {});
      while (!signal.aborted && machineTime() < until && this.#nats.connectionId === id);
    }
  }

  #recordError(error: unknown): void {
    // A full server stops leading its streams and then times out. Keep reporting that it is full.
    const stillFull = isFull(this.#lastError) && isRetryable(error) && this.#nats.connectionId;
    if (!stillFull) this.#lastError = error;
    if (this.#nats.connection.isClosed()) {
      const message = `The connection to ${describeNats(this.#settings)} has closed for good.`;
      this.failure = new LogosError("storage_failed", `${message} Run \`logos up\` again.`);
    }
    this.changes.fire();
  }

  async #renew(): Promise<boolean> {
    const { machine, leaseMs } = this.#settings;
    // Count from before the request, because NATS starts counting at some later moment.
    const askedAt = machineTime();
    const holder = await this.#leases.holderOf(machine);
    if (holder?.leaseId !== this.id) this.#lose();
    if (holder && holder.leaseId !== this.id) return this.#watchRival(holder);
    this.#rival = undefined;
    if (!holder && !this.#restorer.upToDate) return false;
    // A renewal needs no new space, so it can succeed on a full store. Check for space separately.
    if (!this.owned || !this.#hasRouter()) await this.#leases.assertRoom();
    if (!holder) this.id = uniqueId();
    const won = await (holder
      ? this.#leases.renew(machine, holder)
      : this.#leases.create(machine, this.id));
    const until = askedAt + this.#silenceMs * usableShare;
    if (!won || until <= machineTime()) return false;
    this.#postponeDeadline(until);
    this.#setOwned(true);
    // Read the lease back, since a witness is told its revision and the time that NATS gave it.
    const renewed = this.#heartbeats && (await this.#leases.holderOf(machine));
    if (renewed?.leaseId === this.id && renewed.revision > (holder?.revision ?? 0)) {
      this.#renewal = { holder: renewed, until: askedAt + leaseMs * usableShare };
      void this.#sendHeartbeat();
    }
    return true;
  }

  /**
   * Postpones the deadline if the witness answers, or if there is none. A machine that is alone
   * still keeps its deadline near, because its processes would not see it brought forward.
   */
  async #sendHeartbeat(): Promise<void> {
    const [renewal, sentAt] = [this.#renewal, machineTime()];
    if (!renewal) return;
    renewal.witness ??= this.#nextWitness;
    const { holder, witness } = renewal;
    if (!this.#nextWitness) void this.#findWitness();
    if (witness && !(await this.#witness.sendHeartbeat(witness, holder, this.#silenceMs))) {
      if (this.#nextWitness === witness) this.#nextWitness = undefined;
      return;
    }
    // Once the deadline has passed, the witness may be ending the lease. Only a renewal can tell.
    if (renewal !== this.#renewal || this.#until <= machineTime()) return;
    // If the home cannot be written, the earlier deadline stands, and the next renewal reports why.
    const until = Math.min(sentAt + this.#silenceMs * usableShare, renewal.until);
    attempt(() => this.#postponeDeadline(until));
  }

  async #findWitness(): Promise<void> {
    const found = await this.#witness.findOther();
    if (!found || this.#nextWitness) return;
    this.#nextWitness = found;
    // If this connection's server goes silent, another must be reached before the deadline.
    this.#nats.liveness.reconnectWhenSilent(this.#heartbeatMs);
  }

  #postponeDeadline(until: number): void {
    if (until <= this.#until) return;
    this.#home.writeLease({ life: this.id, until });
    this.#until = until;
    clearTimeout(this.#deadline);
    this.#deadline = setTimeout(() => this.#lose(), until - machineTime());
  }

  /** Waits for another owner's lease to run out, and fails if that owner renews it. */
  #watchRival(holder: LeaseHolder): false {
    this.#rival ??= holder;
    if (holder.revision === this.#rival.revision) return false;
    const { machine } = this.#settings;
    const advice = 'Give this one another "machine" in the config\'s "cluster".';
    const message = `A machine named "${machine}" is already in the cluster. ${advice}`;
    this.failure = new LogosError("bad_config", message);
    this.changes.fire();
    return false;
  }

  #lose(): void {
    this.#until = 0;
    this.#renewal = undefined;
    fence(this.#home);
    this.#setOwned(false);
  }

  #setOwned(owned: boolean): void {
    if (owned === this.owned) return;
    this.owned = owned;
    this.changes.fire();
  }
}
