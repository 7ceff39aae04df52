// Answers `logos:spend`, with which harnesses charge each model call to its owner and ask what that owner
// has spent. It writes the stream of spending, which it opens only when it is first asked. Requests that
// arrive together share a commit.
import type { SpendArgs } from "../../actors/harness/steps/model/owner-budget.ts";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import { isObject } from "../../protocol/json.ts";
import { checkOwner } from "../../protocol/names.ts";
import { addUsage, noUsage } from "../../store/session/usage.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import { StreamWriter } from "../../store/stream/writer.ts";
import { segmentAt } from "../../store/system/forgetting.ts";
import {
  type Charge,
  digestOf,
  type Spending,
  SpendingState,
  spendingStream,
  type Totals,
} from "../../store/system/spending.ts";

/** The stream is cut back to its totals after this many charges, or one for each owner if that is more. */
const defaultChargesPerTotals = 20_000;

type Writer = StreamWriter<SpendingState, Charge | Totals>;

export class SpendingLedger {
  readonly #transcript: Transcript;
  readonly #chargesPerTotals: number;
  readonly #queue = new SerialQueue();
  #writer: Writer | undefined;
  /** The charges that will share the next commit. */
  #next: { charges: Charge[]; committed: Promise<SpendingState> } | undefined;
  #isClosed = false;

  constructor(transcript: Transcript, chargesPerTotals = defaultChargesPerTotals) {
    this.#transcript = transcript;
    this.#chargesPerTotals = chargesPerTotals;
  }

  /** Records the charge, if there is one and it is new. Resolves to what the owner has then spent. */
  async answer({ owner: name, charge, about }: SpendArgs): Promise<Spending | null> {
    const owner = digestOf(checkOwner(name));
    const given = charge && chargeOf(owner, charge);
    if (!this.#next) {
      const charges: Charge[] = [];
      this.#next = { charges, committed: this.#queue.run(() => this.#commit(charges)) };
    }
    if (given) this.#next.charges.push(given);
    const state = await this.#next.committed;
    if (typeof about === "string" && state.isCharged(digestOf(about))) return null;
    return state.spendingOf(owner, Date.now());
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#queue.run(() => this.#closeWriter());
  }

  async #commit(charges: Charge[]): Promise<SpendingState> {
    this.#next = undefined;
    if (this.#isClosed) throw new LogosError("stopping", "The supervisor is stopping.");
    try {
      this.#writer ??= await this.#open();
      const { state } = this.#writer;
      if (state.chargesSinceTotals >= Math.max(this.#chargesPerTotals, state.ownerCount))
        await this.#shorten(this.#writer);
      await this.#writer.commit((batch) => {
        for (const charge of charges) if (!state.isCharged(charge.call)) batch.add(charge);
      });
      return state;
    } catch (error) {
      // The state may be ahead of the stream, so the next request reads the stream again.
      await this.#closeWriter();
      // A cluster may have another leader by now, and the caller sends its request again on `stopping`.
      throw hasCode(error, "fenced") ? new LogosError("stopping", error.message) : error;
    }
  }

  async #open(): Promise<Writer> {
    const claimed = await this.#transcript.claim(spendingStream);
    try {
      return new StreamWriter(await new SpendingState().replay(this.#transcript), claimed);
    } catch (error) {
      await claimed.close();
      throw error;
    }
  }

  /** A kill between the two steps only leaves the older entries for the next time. */
  async #shorten(writer: Writer): Promise<void> {
    const { state } = writer;
    const last = await this.#transcript.last(spendingStream);
    await writer.commit((batch) => batch.add(state.totals(Date.now())));
    if (!last) return;
    const segment = segmentAt(last, spendingStream, state.id);
    await writer.rewrite(() => ({ replace: [segment], startAt: segment.seq }));
  }

  async #closeWriter(): Promise<void> {
    const writer = this.#writer;
    this.#writer = undefined;
    await writer?.close().catch(() => {});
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
