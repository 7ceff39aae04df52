// Tags let `Transcript.find` read a few entries of a long stream without reading the rest. An entry's
// tags follow from the entry alone, so they are never stored in it, and an index of them can always
// be rebuilt.
import type { Entry, StreamKind } from "../stream/entry.ts";
import { pluginTagsOf } from "./plugin-tags.ts";

/**
 * Selects the entries that have one of `tags`, a tag that begins with one of `prefixes`, or a tag in
 * one of `ranges`. A range has its `from`, and not its `to`.
 */
export type TagQuery = {
  tags?: string[];
  prefixes?: string[];
  ranges?: [from: string, to: string][];
};

/** The tag of a session's entries that record a request, or that withdraw it. */
export function requestTag(request: string): string {
  return `request/${request}`;
}

/** The tag of a session's messages to the other end of an `agent` call. */
export function messageTag(call: string): string {
  return `message/${call}`;
}

/** The tag of a session's entries that start a sub-agent. */
export const subAgentTag = "sub-agent";

export function tagsOf(kind: StreamKind, entry: Entry): string[] {
  if (kind === "plugin") return pluginTagsOf(entry);
  return kind === "session" ? sessionTagsOf(entry) : [];
}

function sessionTagsOf(entry: Entry): string[] {
  if (entry.type === "agent.call") return [subAgentTag];
  if (entry.type === "message" && "call" in entry) return [messageTag(`${entry.call}`)];
  const { request, withdrew = [] } = entry as { request?: string; withdrew?: string[] };
  return [...(request === undefined ? [] : [request]), ...withdrew].map(requestTag);
}

export function hasTag(kind: StreamKind, entry: Entry, query: TagQuery): boolean {
  const { tags = [], prefixes = [], ranges = [] } = query;
  return tagsOf(kind, entry).some(
    (tag) =>
      tags.includes(tag) ||
      prefixes.some((prefix) => tag.startsWith(prefix)) ||
      ranges.some(([from, to]) => tag >= from && tag < to),
  );
}

/** Filters pages of entries by their tags, for entries that no index covers. */
export async function* withTag(
  kind: StreamKind,
  pages: AsyncIterable<Entry[]>,
  query: TagQuery,
): AsyncIterable<Entry[]> {
  for await (const page of pages) {
    const found = page.filter((entry) => hasTag(kind, entry, query));
    if (found.length > 0) yield found;
  }
}
