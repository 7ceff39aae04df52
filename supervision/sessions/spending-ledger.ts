// Answers `logos:spend`, with which harnesses charge each model call to its owner and ask what that owner
// has spent. It writes the stream of spending, which it opens only when it is first asked. Requests that
// arrive together share a commit.

import type { SpendArgs } from "../../actors/harness/steps/model/owner-budget.ts";
import { LogosError } from "../../protocol/errors.ts";
import { isObject } from "../../protocol/json.ts";
import { checkOwner } from "../../protocol/names.ts";
import { addUsage, noUsage } from "../../store/session/usage.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import { SnapshotWriter } from "../../store/system/snapshot-writer.ts";
import {
  type Charge,
  digestOf,
  type Spending,
  SpendingState,
  type Totals,
} from "../../store/system/spending.ts";

/** The stream is cut back to its totals after this many charges, or one for each owner if that is more. */
const defaultChargesPerTotals = 20_000;

export class SpendingLedger {
  readonly #stream: SnapshotWriter<SpendingState, Charge | Totals>;
  readonly #chargesPerTotals: number;
  /** The charges that will share the next commit. */
  #next: { charges: Charge[]; committed: Promise<SpendingState> } | undefined;

  constructor(transcript: Transcript, chargesPerTotals = defaultChargesPerTotals) {
    this.#stream = new SnapshotWriter(transcript, () => new SpendingState());
    this.#chargesPerTotals = chargesPerTotals;
  }

  /** Records the charge, if there is one and it is new. Resolves to what the owner has then spent. */
  async answer({ owner: name, charge, about }: SpendArgs): Promise<Spending | null> {
    const owner = digestOf(checkOwner(name));
    const given = charge && chargeOf(owner, charge);
    if (!this.#next) {
      const charges: Charge[] = [];
      this.#next = { charges, committed: this.#commit(charges) };
    }
    if (given) this.#next.charges.push(given);
    const state = await this.#next.committed;
    if (typeof about === "string" && state.isCharged(digestOf(about))) return null;
    return state.spendingOf(owner, Date.now());
  }

  close(): Promise<void> {
    return this.#stream.close();
  }

  async #commit(charges: Charge[]): Promise<SpendingState> {
    const closeBatch = (): void => {
      if (this.#next?.charges === charges) this.#next = undefined;
    };
    return this.#stream
      .use(async (writer) => {
        closeBatch();
        const { state } = writer;
        if (state.chargesSinceTotals >= Math.max(this.#chargesPerTotals, state.ownerCount))
          await this.#stream.shorten(writer, [state.totals(Date.now())]);
        await writer.commit((batch) => {
          for (const charge of charges) if (!state.isCharged(charge.call)) batch.add(charge);
        });
        return state;
      })
      .finally(closeBatch);
  }
}

/** A count that is negative or is not a number is left out, since it would give the owner more to spend. */
function chargeOf(owner: string, { call, usage }: NonNullable<SpendArgs["charge"]>): Charge {
  if (typeof call !== "string" || !isObject(usage))
    throw new LogosError("invalid_arguments", "A charge needs a call's id and its usage.");
  const counts = Object.entries(usage).filter(([, count]) => Number.isFinite(count) && count >= 0);
  const counted = addUsage(noUsage(), { ...noUsage(), ...Object.fromEntries(counts) });
  return { type: "charge", owner, call: digestOf(call), usage: counted };
}
