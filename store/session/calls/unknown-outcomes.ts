// The part of `SessionCalls` that knows which calls may or may not have taken effect: those that wait for a
// person to settle them, and those that ended so, and that the model must not simply make again.
import type { Failure } from "../../../protocol/errors.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import type { Assert } from "../../stream/stream-state.ts";
import type { Entry } from "../../stream/transcript.ts";
import { digestOfValue } from "../conversation/context.ts";
import type { ToolCall } from "../entries.ts";
import type { Doubt, OutcomeSettled, OutcomeUnknown } from "./verdicts.ts";

export type UnknownCall = {
  call: Entry<ToolCall>;
  error: Failure;
  since: number;
  settled?: OutcomeSettled;
};

export interface SavedUnknownOutcomes {
  open: [string, UnknownCall][];
  doubts: Doubt[];
}

const maxDoubts = 100;

export class UnknownOutcomes {
  /** Newest last. A sub-agent begins with its parent's, and hands its own back. */
  doubts: Doubt[] = [];
  #open = new Map<string, UnknownCall>();
  readonly #assert: Assert;

  constructor(assert: Assert) {
    this.#assert = assert;
  }

  /** The open calls that wait for a person, oldest first. */
  get unsettled(): UnknownCall[] {
    return [...this.#open.values()].filter(({ settled }) => !settled);
  }

  of(call: string): UnknownCall | undefined {
    return this.#open.get(call);
  }

  awaitsSettlement(call: string): boolean {
    return this.#open.has(call) && !this.of(call)?.settled;
  }

  /** Whether an earlier call with this tool and these arguments may have taken effect. */
  isInDoubt({ name, args }: Pick<ToolCall, "name" | "args">): boolean {
    return this.doubts.some(([tool, digest]) => tool === name && digest === digestOfValue(args));
  }

  apply(entry: Entry<OutcomeUnknown | OutcomeSettled>, call: Entry<ToolCall>): void {
    const known = this.of(call.call);
    if (entry.type === "outcome.unknown") {
      this.#assert("I1", !known, "the call's outcome was unknown already");
      this.#open.set(call.call, { call, error: entry.error, since: entry.at });
    } else {
      this.#assert("I1", known && !known.settled, "no call waits to be settled");
      this.#open.set(call.call, { ...known, settled: entry });
    }
  }

  /** A repeat that a person has approved ends the doubt, once it has a result. */
  end(call: ToolCall, outcome: Outcome, wasApproved: boolean): void {
    this.#open.delete(call.call);
    if ("error" in outcome && outcome.error.code === "outcome_unknown")
      this.add([[call.name, digestOfValue(call.args)]]);
    else if (wasApproved && "result" in outcome && this.isInDoubt(call))
      this.#drop([[call.name, digestOfValue(call.args)]]);
  }

  add(doubts: Doubt[] = []): void {
    if (doubts.length === 0) return;
    this.#drop(doubts);
    this.doubts = [...this.doubts, ...doubts].slice(-maxDoubts);
  }

  save(): SavedUnknownOutcomes {
    return { open: [...this.#open], doubts: this.doubts };
  }

  restore({ open, doubts }: SavedUnknownOutcomes): void {
    [this.#open, this.doubts] = [new Map(open), doubts];
  }

  #drop(dropped: Doubt[]): void {
    this.doubts = this.doubts.filter(
      (doubt) => !dropped.some((each) => each.join() === doubt.join()),
    );
  }
}
