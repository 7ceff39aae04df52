interface LineHandlers {
  onLine(line: string): void;
  /**
   * Called with its `head` as soon as a line passes the limit. Unless that returns true, it is
   * called again with the `tail` too when the line ends.
   */
  onTooLong(head: string, tail: string | undefined): boolean;
}

/**
 * Splits a stdio stream into lines. A line that is over the limit is reported by its two ends, and
 * the stream goes on. The bus's `LineSplitter` stops at such a line.
 */
export class TruncatingLineSplitter {
  readonly #maxBytes: number;
  readonly #endBytes: number;
  readonly #handlers: LineHandlers;
  #pieces: Buffer[] = [];
  #bytes = 0;
  #tooLong: { head: string; tail: Buffer; isHandled: boolean } | undefined;

  constructor(maxBytes: number, endBytes: number, handlers: LineHandlers) {
    this.#maxBytes = maxBytes;
    this.#endBytes = endBytes;
    this.#handlers = handlers;
  }

  feed(chunk: Buffer): void {
    for (let from = 0; from < chunk.length; ) {
      const end = chunk.indexOf("\n", from);
      this.#add(chunk.subarray(from, end < 0 ? undefined : end));
      if (end < 0) return;
      this.#endLine();
      from = end + 1;
    }
  }

  #add(piece: Buffer): void {
    if (this.#tooLong) {
      this.#tooLong.tail = Buffer.concat([this.#tooLong.tail, piece]).subarray(-this.#endBytes);
      return;
    }
    this.#pieces.push(piece);
    this.#bytes += piece.length;
    if (this.#bytes <= this.#maxBytes) return;
    const line = Buffer.concat(this.#pieces.splice(0));
    const head = line.subarray(0, this.#endBytes).toString();
    const tail = Buffer.from(line.subarray(-this.#endBytes));
    this.#tooLong = { head, tail, isHandled: this.#handlers.onTooLong(head, undefined) };
  }

  #endLine(): void {
    const [pieces, tooLong] = [this.#pieces, this.#tooLong];
    [this.#pieces, this.#bytes, this.#tooLong] = [[], 0, undefined];
    if (!tooLong) this.#handlers.onLine(Buffer.concat(pieces).toString());
    else if (!tooLong.isHandled) this.#handlers.onTooLong(tooLong.head, tooLong.tail.toString());
  }
}
