export const streamKinds = ["session", "plugin", "assembly", "event"] as const;
export type StreamKind = (typeof streamKinds)[number];
export type Stream = { kind: StreamKind; name: string };

/** What the store adds to each entry. */
type Stamp = {
  /** The entry's position: 1 for the first, and then consecutive. */
  seq: number;
  /** When the entry was appended, in milliseconds since 1970. */
  at: number;
  /** The epoch of the writer that appended the entry. */
  epoch: number;
  /** The next entry was committed with this one. */
  more?: true;
};

export type Body = { type: string };
export type Entry<B extends Body = Body> = Stamp & B;
