// A harness's side of the fair queue. A session that is never idle would keep its running slot for ever,
// so an owner's session ends its harness between two turns when the supervisor asks. Its queued prompts
// then wait for a slot like any others. `Turns` and `Harness` both ask the `TurnShare`.
import { isInPhase } from "../../store/session/phase.ts";
import type { SessionState } from "../../store/session/state.ts";

export class TurnShare {
  /** The supervisor has given the session a slot. A cancel sets a session going without one. */
  hasSlot = false;
  /** The supervisor wants the slot back. */
  yields = false;
  readonly #state: SessionState;
  readonly #turnsEndedBefore: number;

  constructor(state: SessionState) {
    this.#state = state;
    this.#turnsEndedBefore = state.turnCount - (state.openTurn ? 1 : 0);
  }

  /** A slot is always good for one turn, or two owners could pass it back and forth and run none. */
  get mayBeginTurn(): boolean {
    const { profile, turnCount } = this.#state;
    if (profile.owner === undefined) return true;
    return this.hasSlot && !(this.yields && turnCount > this.#turnsEndedBefore);
  }

  /** Whether the session may begin no turn, and has nothing to finish. */
  get isUsedUp(): boolean {
    const state = this.#state;
    if (this.mayBeginTurn || state.openTurn) return false;
    return !isInPhase(state, "undoing") && state.calls.abandonedSubAgents.size === 0;
  }
}
