/** Spares work that would come out as it did before. The supervisor looks at every change. */
export class ChangeDetector {
  #parts: unknown[] | undefined;

  /** Whether any part is another value, or another object, than it was at the last look. */
  changed(parts: unknown[]): boolean {
    const before = this.#parts;
    this.#parts = parts;
    return before?.length !== parts.length || parts.some((part, i) => part !== before[i]);
  }

  reset(): void {
    this.#parts = undefined;
  }
}
