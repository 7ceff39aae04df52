import { setTimeout as sleep } from "node:timers/promises";
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import type { Holder, Leases } from "../../protocol/nats/leases.ts";
import { type ClusterSettings, describeNats } from "../../protocol/nats/settings.ts";
import { Pulse } from "../../protocol/pulse.ts";
import type { Home } from "../home.ts";
import { fence, machineTime } from "./fence.ts";

/** Of the lease. The rest is the margin between this machine's stop and another's start. */
const usableShare = 0.8;
const renewalsPerLease = 10;
const retryMs = 100;
const patienceMs = 10_000;

/** A machine's place in the cluster. Without it, the machine runs nothing. */
export class Lease {
  readonly changes = new Pulse();
  /** It is kept through a change of supervisor, unless it has run out. */
  life: string;
  held = false;
  /** Set once there is no use in trying. */
  failure: LogosError | undefined;
  readonly #leases: Leases;
  readonly #settings: ClusterSettings;
  readonly #home: Home;
  readonly #ended = new AbortController();
  readonly #keeping: Promise<void>;
  #deadline: NodeJS.Timeout | undefined;
  #rival: Holder | undefined;
  #lastError = "its name is still held";

  constructor(leases: Leases, settings: ClusterSettings, home: Home) {
    this.life = home.lease()?.life ?? "";
    this.#leases = leases;
    this.#settings = settings;
    this.#home = home;
    this.#keeping = this.#keep();
  }

  /** It may have to wait for the lease of an earlier machine of this name to run out. */
  async taken(): Promise<void> {
    const limit = AbortSignal.timeout(this.#settings.leaseMs + patienceMs);
    await this.changes.until(() => this.held || !!this.failure, limit).catch(() => {});
    if (this.held) return;
    const why = `This machine could not join ${describeNats(this.#settings)}: ${this.#lastError}.`;
    throw this.failure ?? new LogosError("storage_failed", why);
  }

  /** Once nothing runs here, so that the others need not wait for it to run out. */
  async release(): Promise<void> {
    const { machine } = this.#settings;
    this.#ended.abort();
    await this.#keeping;
    clearTimeout(this.#deadline);
    if (!this.held) return;
    const holder = await this.#leases.holderOf(machine).catch(() => {});
    if (holder?.life === this.life) await this.#leases.release(machine, holder).catch(() => {});
  }

  async #keep(): Promise<void> {
    const { signal } = this.#ended;
    while (!signal.aborted && !this.failure) {
      const renewed = await this.#renew().catch((error) => {
        this.#lastError = messageOf(error);
      });
      const pauseMs = renewed ? this.#settings.leaseMs / renewalsPerLease : retryMs;
      await sleep(pauseMs, undefined, { signal }).catch(() => {});
    }
  }

  async #renew(): Promise<boolean> {
    const { machine, leaseMs } = this.#settings;
    // From before it was asked, since NATS counts from some moment after that.
    const until = machineTime() + leaseMs * usableShare;
    const holder = await this.#leases.holderOf(machine);
    if (holder?.life !== this.life) this.#lose();
    if (holder && holder.life !== this.life) return this.#waitOut(holder);
    this.#rival = undefined;
    if (!holder) this.life = uniqueId();
    const won = await (holder
      ? this.#leases.renew(machine, holder)
      : this.#leases.create(machine, this.life));
    if (!won || until <= machineTime()) return false;
    this.#home.noteLease({ life: this.life, until });
    clearTimeout(this.#deadline);
    this.#deadline = setTimeout(() => this.#lose(), until - machineTime());
    this.#set(true);
    return true;
  }

  #waitOut(holder: Holder): false {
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
    if (held === this.held) return;
    this.held = held;
    this.changes.fire();
  }
}
