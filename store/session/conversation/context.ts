// Measures what a model is shown beside the conversation. Most of that is the list of tools, which is
// long and is the same for most sessions. The sessions of a process therefore share one copy of each
// list, and it is encoded and hashed only when something else in the context changes.

import { hash } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { SizedMap } from "../../../protocol/async/sized-map.ts";
import { isObject } from "../../../protocol/json.ts";
import type { ModelContext, ToolSpec } from "../entries.ts";

/** A context whose parts other sessions may share, with the size and the digest of its JSON. */
export type MeasuredContext = { context: ModelContext; bytes: number; digest: string };

/** `last` is the last context that was measured with these tools. */
type SharedTools = { tools: ToolSpec[]; last?: MeasuredContext };

const byJson = new SizedMap<string, SharedTools>({ items: 64, size: 16 * 1024 * 1024 });
const byList = new WeakMap<ToolSpec[], SharedTools>();

/** The context's tools and schema must never be changed afterwards. */
export function measureContext(given: ModelContext): MeasuredContext {
  const { system, resultChars, schema, search } = given;
  const shared = sharedCopyOf(given.tools);
  if (shared.last && hasSameParts(shared.last.context, given)) return shared.last;
  const context = { system, tools: shared.tools, resultChars, schema, search };
  const json = JSON.stringify(context);
  shared.last = { context, bytes: Buffer.byteLength(json), digest: digestOf(json) };
  return shared.last;
}

/** Whether `given` is made of the very parts of `shared`. Contexts can be equal without that. */
export function hasSameParts(shared: ModelContext, given: ModelContext): boolean {
  return (
    shared.tools === sharedTools(given.tools) &&
    shared.system === given.system &&
    shared.resultChars === given.resultChars &&
    shared.schema === given.schema &&
    isDeepStrictEqual(shared.search, given.search)
  );
}

/** Returns the process's one copy of a list of tools. */
export function sharedTools(tools: ToolSpec[]): ToolSpec[] {
  return sharedCopyOf(tools).tools;
}

export function digestOf(text: string): string {
  return hash("sha256", text, "base64url").slice(0, 22);
}

function sharedCopyOf(tools: ToolSpec[]): SharedTools {
  const known = byList.get(tools);
  if (known) return known;
  const json = JSON.stringify(tools);
  const shared = byJson.get(json) ?? { tools };
  byJson.set(json, shared, json.length);
  byList.set(tools, shared);
  return shared;
}

/** The order of an object's keys does not count, since whoever sends it again may build it anew. */
export function digestOfValue(value: unknown): string {
  const sorted = (_: string, part: unknown): unknown =>
    isObject(part)
      ? Object.fromEntries(Object.entries(part).sort(([a], [b]) => (a < b ? -1 : 1)))
      : part;
  return digestOf(JSON.stringify(value, sorted));
}
