/**
 * Lets a caller skip work whose inputs have not changed. The supervisor's listeners run on every
 * change of any kind.
 */
export class ChangeDetector {
  #inputs: unknown[] | undefined;

  /** Returns whether any input differs, by `!==`, from the one in the last call. */
  changed(inputs: unknown[]): boolean {
    const before = this.#inputs;
    this.#inputs = inputs;
    return before?.length !== inputs.length || inputs.some((input, i) => input !== before[i]);
  }

  reset(): void {
    this.#inputs = undefined;
  }
}
