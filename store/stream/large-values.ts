// Takes large values out of an entry, so that they can be stored as blobs, and puts them back. A
// stored entry has null in each such value's place, and lists the places under `blobs`. Only the
// store sees that form: every reader of a `Transcript` gets whole entries.
import { createHash } from "node:crypto";
import { jsonLine } from "../../protocol/json.ts";
import type { Entry } from "./entry.ts";

/** A value becomes a blob if its JSON has at least this many characters. */
export const minBlobChars = 256 * 1024;
const maxPathLength = 16;

type Path = (string | number)[];

/** The blob holds the JSON of the value at `path`. */
export type BlobRef = { path: Path; sha256: string; bytes: number };
export type Stored<T> = T & { blobs?: BlobRef[] };
export type StoredEntry = Stored<Entry>;

export function hashOf(bytes: Buffer): string {
  return createHash("sha256").update(bytes).digest("hex");
}

/** Returns the line to store for an entry, and adds the blobs that the line names to `blobs`. */
export function storedLine(given: Entry, blobs: Map<string, Buffer>): string {
  const entry = withoutFiles(given, blobs);
  const whole = jsonLine(entry);
  if (whole.length < minBlobChars) return whole;
  return jsonLine(
    withoutLargeValues(
      entry,
      Object.keys(given).map((field) => [field]),
      blobs,
    ),
  );
}

/** The content of a prompt's file is a blob whatever its size, so a file that is sent twice is kept once. */
function withoutFiles(entry: Entry, blobs: Map<string, Buffer>): StoredEntry {
  const { type, files } = entry as Entry & { files?: unknown };
  if (!Array.isArray(files) || !type.startsWith("prompt")) return entry;
  return withoutLargeValues(
    entry,
    files.map((_, nth) => ["files", nth, "data"]),
    blobs,
    1,
  );
}

/** Takes the large part out of the value at each of `paths`, if it has one, and adds it to `blobs`. */
export function withoutLargeValues<T extends object>(
  whole: T,
  paths: Path[],
  blobs: Map<string, Buffer>,
  minChars = minBlobChars,
): Stored<T> {
  let stored: unknown = whole;
  const refs: BlobRef[] = [...((whole as Stored<T>).blobs ?? [])];
  for (const path of paths) {
    const value = path.reduce<unknown>(
      (outer, key) => (outer as Record<string, unknown>)[key],
      whole,
    );
    const text = JSON.stringify(value) ?? "";
    const large = text.length >= minChars && (largePartOf(value, text, path) ?? { path, text });
    if (!large) continue;
    const bytes = Buffer.from(large.text);
    const sha256 = hashOf(bytes);
    blobs.set(sha256, bytes);
    refs.push({ path: large.path, sha256, bytes: bytes.length });
    stored = withValueAt(stored, large.path, null);
  }
  return refs.length > 0 ? { ...(stored as T), blobs: refs } : whole;
}

/**
 * Finds the innermost part of a value that leaves little behind. The same result then gives the same
 * blob, whether it is in a session's entry, a plugin's receipt or a patch.
 */
function largePartOf(
  value: unknown,
  text: string,
  path: Path,
): { path: Path; text: string } | undefined {
  if (text.length < minBlobChars) return undefined;
  const hasParts = typeof value === "object" && value !== null && path.length < maxPathLength;
  const parts = !hasParts ? [] : Array.isArray(value) ? value.entries() : Object.entries(value);
  let passedChars = 0;
  for (const [key, part] of parts) {
    const partText = JSON.stringify(part) ?? "";
    const inner =
      text.length - partText.length < minBlobChars && largePartOf(part, partText, [...path, key]);
    if (inner) return inner;
    passedChars += partText.length;
    if (passedChars >= minBlobChars) break;
  }
  return { path, text };
}

/** Returns the blobs that a stored line names. */
export function blobsIn(line: string): BlobRef[] {
  return line.includes('"blobs":[') ? ((JSON.parse(line) as StoredEntry).blobs ?? []) : [];
}

/** Puts the large values back. `read` returns the text of a blob. */
export function withLargeValues<T extends object>(
  stored: Stored<T>,
  read: (hash: string) => string,
): T {
  if (!stored.blobs) return stored;
  const { blobs, ...rest } = stored;
  let whole: unknown = rest;
  // A later blob may be of a value from which an earlier one had been taken.
  for (const { path, sha256 } of blobs.toReversed())
    whole = withValueAt(whole, path, JSON.parse(read(sha256)));
  return whole as T;
}

function withValueAt(whole: unknown, [key, ...rest]: Path, value: unknown): unknown {
  if (key === undefined) return value;
  const part = withValueAt((whole as Record<string, unknown>)[key], rest, value);
  return Array.isArray(whole)
    ? whole.with(Number(key), part)
    : { ...(whole as object), [key]: part };
}
