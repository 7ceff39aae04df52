// The record of what each owner has spent on model calls. It is a stream apart from the sessions', so
// no fork, undo or removal changes it, and it holds only digests of owners and calls. The supervisor's
// `SpendingLedger` is its writer.
import { createHash } from "node:crypto";
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { addUsage, noUsage, type Usage } from "../session/usage.ts";
import { StreamState } from "../stream/stream-state.ts";
import type { Entry, Stream } from "../stream/transcript.ts";

export const spendingStream: Stream = { kind: "assembly", name: "spending" };

/** Each is a period of the calendar, in UTC. */
export const periods = ["hour", "day", "month"] as const;
export type Period = (typeof periods)[number];

/** What an owner has used in each current period, which ends at `resetsAt`, in milliseconds since 1970. */
export type Spending = Record<Period, { usage: Usage; resetsAt: number }>;

/** The usage of one model call. `owner` and `call` are digests. */
export type Charge = { type: "charge"; owner: string; call: string; usage: Usage };
/** The whole state, so that the entries before this one can be deleted. */
export type Totals = { type: "totals"; owners: [string, Spending][]; calls: string[] };

/** A charge is repeated only by a harness that recovers its call, which is seldom much later. */
const maxRememberedCalls = 50_000;

export function digestOf(text: string): string {
  return createHash("sha256").update(text).digest("hex").slice(0, 32);
}

export function endOfPeriod(period: Period, at: number): number {
  const date = new Date(at);
  if (period === "month") return Date.UTC(date.getUTCFullYear(), date.getUTCMonth() + 1);
  const lengthMs = period === "hour" ? 3_600_000 : 86_400_000;
  return (Math.floor(at / lengthMs) + 1) * lengthMs;
}

export class SpendingState extends StreamState {
  /** How many charges follow the last `totals` entry. */
  chargesSinceTotals = 0;
  #owners = new Map<string, Spending>();
  #calls = new BoundedMap<string, true>(maxRememberedCalls);

  constructor() {
    super(spendingStream);
  }

  get ownerCount(): number {
    return this.#owners.size;
  }

  isCharged(call: string): boolean {
    return this.#calls.has(call);
  }

  /** A period lasts until its end, so a clock that is set back gives nobody a new allowance. */
  spendingOf(owner: string, now: number): Spending {
    const known = this.#owners.get(owner);
    const current = periods.map((period) =>
      known && now < known[period].resetsAt
        ? [period, known[period]]
        : [period, { usage: noUsage(), resetsAt: endOfPeriod(period, now) }],
    );
    return Object.fromEntries(current);
  }

  /** Leaves out the owners that have spent nothing this month. */
  totals(now: number): Totals {
    const owners = [...this.#owners].filter(([, { month }]) => now < month.resetsAt);
    return { type: "totals", owners, calls: [...this.#calls.keys()] };
  }

  protected reduce(raw: Entry): void {
    const entry = raw as Entry<Charge | Totals>;
    if (entry.type === "totals") {
      this.#owners = new Map(entry.owners);
      this.#calls = new BoundedMap(maxRememberedCalls);
      for (const call of entry.calls) this.#calls.set(call, true);
      this.chargesSinceTotals = 0;
    } else if (entry.type === "charge") {
      this.assert("I2", !this.isCharged(entry.call), "the call was already charged");
      const spending = this.spendingOf(entry.owner, entry.at);
      for (const period of periods) {
        const { usage, resetsAt } = spending[period];
        spending[period] = { usage: addUsage(usage, entry.usage), resetsAt };
      }
      this.#owners.set(entry.owner, spending);
      this.#calls.set(entry.call, true);
      this.chargesSinceTotals += 1;
    }
  }
}
