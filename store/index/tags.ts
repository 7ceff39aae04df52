// Tags let `Transcript.find` read a few entries of a long stream without reading the rest. An entry's
// tags follow from the entry alone, so they are never stored in it, and an index of them can always
// be rebuilt.
import type { Entry, StreamKind } from "../stream/entry.ts";

/** Selects the entries that have one of `tags`, or a tag that begins with one of `prefixes`. */
export type TagQuery = { tags?: string[]; prefixes?: string[] };

/** The tag of a session's entries that record a request, or that withdraw it. */
export function requestTag(request: string): string {
  return `request/${request}`;
}

/** The tag of a session's entries that start a sub-agent. */
export const subAgentTag = "sub-agent";

export function tagsOf(kind: StreamKind, entry: Entry): string[] {
  return kind === "session" ? sessionTagsOf(entry) : [];
}

function sessionTagsOf(entry: Entry): string[] {
  if (entry.type === "agent.call") return [subAgentTag];
  const { request, withdrew = [] } = entry as { request?: string; withdrew?: string[] };
  return [...(request === undefined ? [] : [request]), ...withdrew].map(requestTag);
}

export function hasTag(kind: StreamKind, entry: Entry, query: TagQuery): boolean {
  const { tags = [], prefixes = [] } = query;
  return tagsOf(kind, entry).some(
    (tag) => tags.includes(tag) || prefixes.some((prefix) => tag.startsWith(prefix)),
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
