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

/** Of the lease. The rest is the margin between this machine's stop and another's start. */
const usableShare = 0.8;
const renewalsPerLease = 10;
const retryMs = 100;
const fullRetryMs = 1000;
const patienceMs = 10_000;

/** A machine's place in the cluster. Without it, the machine runs nothing. */
export class Lease {
  readonly changes = new ChangeSignal();
  /** It is kept through a change of supervisor, unless it has run out. */
  id: string;
  owned = false;
  /** Set once there is no use in trying. */
  failure: LogosError | undefined;
  /** Whether the machine's router is up. The supervisor sets this once it has a bus. */
  hasRouter = (): boolean => true;
  readonly #nats: Nats;
  readonly #losses: CommitRestorer;
  readonly #leases: Leases;
  readonly #settings: ClusterSettings;
  readonly #home: Home;
  readonly #ended = new AbortController();
  readonly #keeping: Promise<void>;
  #deadline: NodeJS.Timeout | undefined;
  #rival: LeaseHolder | undefined;
  /** Why the last renewal failed, if it threw. */
  #lastError: unknown;

  constructor(nats: Nats, leases: Leases, losses: CommitRestorer, home: Home) {
    this.id = home.lease()?.life ?? "";
    this.#leases = leases;
    this.#nats = nats;
    this.#losses = losses;
    this.#settings = nats.settings;
    this.#home = home;
    this.#keeping = this.#keep();
  }

  /** What the user must mend before the lease can be renewed, as opposed to what may pass. */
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

  /** It may have to wait for the lease of an earlier machine of this name to run out. */
  async acquired(): Promise<void> {
    const limit = AbortSignal.timeout(this.#settings.leaseMs + patienceMs);
    const decided = (): boolean => this.owned || !!(this.failure ?? this.blockingError);
    await this.changes.until(decided, limit).catch(() => {});
    if (this.owned) return;
    const reason = messageOf(this.#lastError ?? "its name is still held");
    const why = `This machine could not join ${describeNats(this.#settings)}: ${reason}.`;
    throw this.failure ?? this.blockingError ?? new LogosError("storage_failed", why);
  }

  /** Once nothing runs here, so that the others need not wait for it to run out. */
  async release(): Promise<void> {
    const { machine } = this.#settings;
    this.#ended.abort();
    await this.#keeping;
    clearTimeout(this.#deadline);
    if (!this.owned) return;
    // If either of these fails, the lease runs out by itself.
    const holder = await this.#leases.holderOf(machine).catch(() => {});
    if (holder?.leaseId === this.id) await this.#leases.release(machine, holder).catch(() => {});
  }

  async #keep(): Promise<void> {
    const { signal } = this.#ended;
    while (!signal.aborted && !this.failure) {
      let pauseMs = retryMs;
      try {
        if (await this.#renew()) pauseMs = this.#settings.leaseMs / renewalsPerLease;
        this.#lastError = undefined;
      } catch (error) {
        this.#failed(error);
        if (isFull(error)) pauseMs = fullRetryMs;
      }
      // A new connection ends the pause, because NATS may have come back without the lease.
      const [id, until] = [this.#nats.connectionId, machineTime() + pauseMs];
      do await sleep(retryMs, undefined, { signal }).catch(() => {});
      while (!signal.aborted && machineTime() < until && this.#nats.connectionId === id);
    }
  }

  #failed(error: unknown): void {
    // A full server gives up leading, and its silence after that is no sign that it has room.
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
    // From before it was asked, since NATS counts from some moment after that.
    const until = machineTime() + leaseMs * usableShare;
    const holder = await this.#leases.holderOf(machine);
    if (holder?.leaseId !== this.id) this.#lose();
    if (holder && holder.leaseId !== this.id) return this.#waitOut(holder);
    this.#rival = undefined;
    if (!holder && !this.#losses.upToDate) return false;
    // A renewal takes no more room than the last, so it can succeed on a store that is full.
    if (!this.owned || !this.hasRouter()) await this.#leases.assertRoom();
    if (!holder) this.id = uniqueId();
    const won = await (holder
      ? this.#leases.renew(machine, holder)
      : this.#leases.create(machine, this.id));
    if (!won || until <= machineTime()) return false;
    this.#home.writeLease({ life: this.id, until });
    clearTimeout(this.#deadline);
    this.#deadline = setTimeout(() => this.#lose(), until - machineTime());
    this.#set(true);
    return true;
  }

  #waitOut(holder: LeaseHolder): false {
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
    this.#set(false);
  }

  #set(held: boolean): void {
    if (held === this.owned) return;
    this.owned = held;
    this.changes.fire();
  }
}
