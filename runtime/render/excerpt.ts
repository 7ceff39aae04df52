/**
 * Text to display. If it was cut short, `cut` is the position of the entry that has all of it, or 0 if
 * that entry is yet to come.
 */
export type Excerpt = { text: string; cut?: number };

/** Returns the first `limit` characters of a text that the entry at `seq` has. */
export function excerptOf(text: string, seq: number, limit: number): Excerpt {
  return text.length <= limit ? { text } : { text: copyOf(text.slice(0, limit)), cut: seq };
}

/** Copying through a buffer mends a split surrogate pair, and frees the long text that was sliced. */
export function copyOf(text: string): string {
  return Buffer.from(text).toString();
}
