const lineFeed = 0x0a;
const carriageReturn = 0x0d;

/** Cuts a byte stream into lines at 0x0A alone, however it arrives. Empty lines are left out. */
export class LineSplitter {
  readonly #maxBytes: number;
  #pieces: Buffer[] = [];
  #bytes = 0;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  /**
   * Returns false once a line is over the limit. No more lines are buffered or passed on after
   * that.
   */
  push(chunk: Buffer, onLine: (line: Buffer) => void): boolean {
    for (let start = 0; start < chunk.length; ) {
      const end = chunk.indexOf(lineFeed, start);
      const piece = chunk.subarray(start, end < 0 ? undefined : end);
      this.#bytes += piece.length;
      if (this.#bytes > this.#maxBytes) {
        this.#pieces = [];
        return false;
      }
      this.#pieces.push(piece);
      if (end < 0) break;
      const line = this.#pieces.length === 1 ? piece : Buffer.concat(this.#pieces);
      this.#pieces = [];
      this.#bytes = 0;
      start = end + 1;
      if (line.length > (line[0] === carriageReturn ? 1 : 0)) onLine(line);
    }
    return true;
  }
}
