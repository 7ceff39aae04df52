// The tags of a plugin's entries, and the queries that use them. `EffectHistory` finds a session's
// calls by their ids, and the later writes that conflict with them by their keys, so an undo does
// not read the rest of the stream.
import { originOf } from "../../protocol/call-id.ts";
import { ancestorsOf, keysWrittenBy, type Writing } from "../plugin/keys.ts";

/** The fields of a plugin's entries that tags are made from. */
type Tagged = Writing & {
  seq: number;
  call?: string;
  sessions?: string[];
  kept?: Tagged[];
  expired?: { calls: [call: string, tool: string][] }[];
};

export const headerTag = "header";
/** The tag of a change to the state that does not say which keys it wrote, as in format 1. */
const unknownKeysTag = "key?";

const maxKeyTags = 32;
const maxKeyTagChars = 200;
const positionDigits = 15;

export function pluginTagsOf(entry: { type: string; seq: number }): string[] {
  try {
    return [...new Set(tagsOf(entry))];
  } catch {
    // A malformed entry must still be stored and copied, so that `logos verify` can name it.
    return [unknownKeysTag];
  }
}

function tagsOf(entry: Tagged): string[] {
  const { type, call, sessions = [], kept = [], expired = [] } = entry;
  if (type === "stream" || type === "segment") return [headerTag];
  if (type === "forgotten") return sessions.map(forgottenTag);
  if (type === "snapshot") {
    const newestExpired = expired.flatMap(({ calls }) =>
      calls
        .map(([id]) => callTag(id))
        .sort()
        .slice(-1),
    );
    return [...newestExpired, ...kept.flatMap((each) => [keptTag(each.seq), ...tagsOf(each)])];
  }
  const keys = keysWrittenBy(entry);
  const keyTags = keys ? coarsen(keys).map(keyTag) : [unknownKeysTag];
  return call === undefined ? keyTags : [callTag(call), ...keyTags];
}

/** The tag of the entries about a top-level call, and about the calls that are nested in it. */
export function callTag(call: string): string {
  const { caller, seq } = originOf(call);
  return `call/${caller}:${String(seq).padStart(positionDigits, "0")}`;
}

/** Returns the range of the tags of a caller's calls after position `after`. */
export function callsAfter(caller: string, after: number): [from: string, to: string] {
  return [callTag(`${caller}:${after + 1}`), `call/${caller};`];
}

export function forgottenTag(session: string): string {
  return `forgotten/${session}`;
}

/** The tag of the `snapshot` entry that holds a copy of the entry that was at position `seq`. */
export function keptTag(seq: number): string {
  return `kept/${seq}`;
}

/** Selects every entry that may have written a key which overlaps one of `keys`, and a few more. */
export function writersOf(keys: string[]): { tags: string[]; prefixes: string[] } {
  const own = coarsen(keys);
  const covering = new Set(own.flatMap((key) => [...ancestorsOf(key), key]));
  return {
    tags: [unknownKeysTag, ...[...covering].map(keyTag)],
    prefixes: own.map((key) => `${keyTag(key)}/`),
  };
}

function keyTag(key: string): string {
  return `key/${key}`;
}

/** Returns a few short keys that cover all of `keys`, so that the number and size of tags is bounded. */
function coarsen(keys: string[]): string[] {
  let paths = keys.map((key) =>
    (key.length > maxKeyTagChars ? key.slice(0, key.lastIndexOf("/", maxKeyTagChars)) : key).split(
      "/",
    ),
  );
  for (;;) {
    const distinct = [...new Set(paths.map((path) => path.join("/")))];
    const depth = paths.reduce((most, { length }) => Math.max(most, length), 0);
    if (distinct.length <= maxKeyTags || depth <= 1) return distinct;
    paths = distinct.map((key) => key.split("/", depth - 1));
  }
}
