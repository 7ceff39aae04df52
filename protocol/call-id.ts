// Call ids. An id is `caller:seq`, where `caller` is the unique id of the caller's stream and `seq`
// is a position in that stream, so a replacement process mints the same id again. A call that a
// tool makes appends `/name.nth` to the id of the tool's own call.
import { randomBytes } from "node:crypto";

/** Returns a unique id for a stream, a caller with no stream, or an incarnation of a process. */
export function uniqueId(): string {
  // Every call id begins with a unique id, so keep it short. Use one letter case, for file names.
  return BigInt(`0x${randomBytes(10).toString("hex")}`)
    .toString(36)
    .padStart(16, "0");
}

export function mintCallId(caller: string, seq: number): string {
  return `${caller}:${seq}`;
}

/** The id of a tool's nth call to `name`. A rerun of the tool derives the same one. */
export function nestedCallId(parent: string, name: string, nth: number): string {
  return `${parent}/${name}.${nth}`;
}

export interface CallOrigin {
  caller: string;
  seq: number;
  /** How many tools stand between the caller and this call. */
  depth: number;
}

export const callIdPattern = /^[^:/]{1,64}:\d{1,15}(?:\/[^/]{1,96})*$/;

export function originOf(id: string): CallOrigin {
  const colon = id.indexOf(":");
  if (colon < 0) return { caller: id, seq: 0, depth: 0 };
  let depth = 0;
  for (let at = id.indexOf("/"); at >= 0; at = id.indexOf("/", at + 1)) depth += 1;
  return { caller: id.slice(0, colon), seq: Number.parseInt(id.slice(colon + 1), 10), depth };
}

/** Returns the id of the top-level call that `id` is, or is nested in. */
export function rootCallOf(id: string): string {
  const slash = id.indexOf("/");
  return slash < 0 ? id : id.slice(0, slash);
}
