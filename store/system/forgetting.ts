// What retention and erasure ask of a stream's writer, and what the streams of the system share in
// doing it. Only a stream's writer may rewrite it, so a running plugin or observer is sent a
// `ForgetOrder` in the call `logos:forget`.
import type { RegistryVersion } from "../../protocol/messages.ts";
import type { Unreached } from "../plugin/erase.ts";
import { formatVersion } from "../stream/format.ts";
import type { Entry, Identity, Stream } from "../stream/transcript.ts";
import type { RemovedSession } from "./removals.ts";

export type ForgetOrder = {
  /** Drops the entries before this time, in milliseconds since 1970. */
  before?: number;
  /** Drops them even if they are few beside the rest, all of which is written again. */
  force?: boolean;
  /** The removed sessions to erase. */
  erase?: RemovedSession[];
  /** The version of the routing table in which those sessions no longer have a harness. */
  heard?: RegistryVersion;
};

export type ForgetResult = {
  /** How many entries were dropped. */
  entries: number;
  /** What a plugin could not erase. */
  unreached?: Unreached[];
};

/** A shortening writes the whole mirror again, so it waits until a tenth of the stream can go. */
export function isWorthShortening(dropped: number, total: number): boolean {
  return dropped * 10 >= total;
}

/** Returns the header that takes an entry's place when the entries before it are dropped. */
export function segmentAt(entry: Entry, stream: Stream, id: string): Entry<Identity> {
  return { ...stampOf(entry), type: "segment", format: formatVersion, id, ...stream };
}

export function stampOf({ seq, at, epoch, more }: Entry): Omit<Entry, "type"> {
  return { seq, at, epoch, ...(more && { more }) };
}
