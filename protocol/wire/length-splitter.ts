export const lengthBytes = 4;

/** Cuts a byte stream into frames that each follow their length, however the stream arrives. */
export class LengthSplitter {
  readonly #maxBytes: number;
  #pieces: Buffer[] = [];
  #bytes = 0;
  /** How many bytes `#pieces` must have before another frame or length can be read. */
  #needed = lengthBytes;
  #isBroken = false;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  /** Returns false once a frame is over the limit. Nothing is buffered or passed on after that. */
  push(chunk: Buffer, onFrame: (frame: Buffer) => void): boolean {
    if (this.#isBroken) return false;
    this.#pieces.push(chunk);
    this.#bytes += chunk.length;
    if (this.#bytes < this.#needed) return true;
    const bytes = this.#pieces.length === 1 ? chunk : Buffer.concat(this.#pieces);
    let start = 0;
    for (;;) {
      const hasLength = bytes.length - start >= lengthBytes;
      this.#needed = lengthBytes + (hasLength ? bytes.readUInt32BE(start) : 0);
      this.#isBroken = this.#needed - lengthBytes > this.#maxBytes;
      if (this.#isBroken || bytes.length - start < this.#needed) break;
      onFrame(bytes.subarray(start + lengthBytes, start + this.#needed));
      start += this.#needed;
    }
    this.#bytes = bytes.length - start;
    this.#pieces = this.#bytes > 0 ? [bytes.subarray(start)] : [];
    return !this.#isBroken;
  }
}
