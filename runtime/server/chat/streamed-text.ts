/** What to send next. With `restarts`, the text that was sent is no longer the start of the reply. */
export type TextUpdate = { delta: string; restarts: boolean };

/**
 * The text of one model call, as far as a client has been sent it. After a kill the model is asked
 * again. While the new attempt repeats what was sent, there is nothing to send.
 */
export class StreamedText {
  #sent = "";
  #attempt = "";
  #received = "";

  piece(attempt: string, text: string): TextUpdate {
    const isInStep = attempt === this.#attempt && this.#received.length === this.#sent.length;
    this.#received = (attempt === this.#attempt ? this.#received : "") + text;
    this.#attempt = attempt;
    // Comparing the whole text at every piece would make a long reply quadratic.
    if (isInStep) {
      this.#sent = this.#received;
      return { delta: text, restarts: false };
    }
    return this.#sent.startsWith(this.#received)
      ? { delta: "", restarts: false }
      : this.whole(this.#received);
  }

  whole(text: string): TextUpdate {
    const restarts = !text.startsWith(this.#sent);
    const delta = restarts ? text : text.slice(this.#sent.length);
    this.#sent = text;
    return { delta, restarts };
  }
}
