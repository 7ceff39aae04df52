// Acquires and renews a machine's lease on NATS, without which the machine runs nothing.
// `joinCluster` creates the `Lease`. If a renewal is late, the lease fences the machine, then keeps
// trying to acquire a new one.
import { setTimeout as sleep } from "node:timers/promises";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import type { LeaseHolder, Leases } from "../../protocol/nats/leases.ts";
import { isFull, isRetryable, type Nats } from "../../protocol/nats/nats.ts";
import { type ClusterSettings, describeNats } from "../../protocol/nats/settings.ts";
import type { Home } from "../local/home.ts";
import type { CommitRestorer } from "./commit-restorer.ts";
import { fence, machineTime } from "./fence.ts";

/**
 * The share of the lease's time that the machine uses. The rest is the margin between this
 * machine's stop and another's takeover.
 */
const usableShare = 0.8;
const renewalsPerLease = 10;
const retryMs = 100;
const fullRetryMs = 1000;
const acquireMarginMs = 10_000;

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
        if (await this.#renew()) pauseMs = this.#settings.leaseMs / renewalsPerLease;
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
    const until = machineTime() + leaseMs * usableShare;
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
    if (!won || until <= machineTime()) return false;
    this.#home.writeLease({ life: this.id, until });
    clearTimeout(this.#deadline);
    this.#deadline = setTimeout(() => this.#lose(), until - machineTime());
    this.#setOwned(true);
    return true;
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
    fence(this.#home);
    this.#setOwned(false);
  }

  #setOwned(owned: boolean): void {
    if (owned === this.owned) return;
    this.owned = owned;
    this.changes.fire();
  }
}
