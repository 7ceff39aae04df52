// The visualizer's lists of sessions, which come from the store's index. `History` refreshes them, and
// the views of the sessions and of the inbox show them. No session is opened for a list.
import { isDeepStrictEqual } from "node:util";
import { BoundedMap } from "../../../protocol/async/bounded-map.ts";
import { searchTermsOf } from "../../../store/index/search.ts";
import {
  type SessionSummary,
  type SummaryQuery,
  selectSummaries,
} from "../../../store/index/summary.ts";
import { listSummaries, readSummary } from "../../../store/session/listing.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";

/** What a list is narrowed to. `search` is looked for in ids, and in what was said. */
export type SessionFilter = { search?: string } & Pick<
  SummaryQuery,
  "after" | "states" | "parent" | "owner" | "agent" | "updatedSince"
>;

/** The most sessions that a page lists. One more is read, to know whether there are more. */
export const maxListed = 200;
/** The most sessions beyond the newest that a search finds by a part of their id. */
const maxFoundById = 20;
/** A list is read again after this long, in case a session that is not among the newest was removed. */
const maxAgeMs = 5000;
/** While sessions keep changing, a list that is slow to read takes only this share of the time. */
const maxBusyShare = 0.2;
const maxCachedLists = 256;

type CachedList = { found: SessionSummary[]; version: number; at: number; tookMs: number };

export class SessionList {
  /** The newest sessions, newest first. */
  newest: SessionSummary[] = [];
  /** The sessions that wait for a person, with the one that has waited longest first. */
  awaiting: SessionSummary[] = [];
  readonly #transcript: Transcript;
  readonly #lists = new BoundedMap<string, CachedList>(maxCachedLists);
  #version = 0;

  constructor(transcript: Transcript) {
    this.#transcript = transcript;
  }

  /** Reads `newest` and `awaiting` again, and returns whether they differ. A failed read changes nothing. */
  async refresh(): Promise<boolean> {
    const { newest, awaiting } = this;
    const list = (query: Omit<SummaryQuery, "limit">): Promise<SessionSummary[]> =>
      listSummaries(this.#transcript, { ...query, limit: maxListed + 1 });
    this.newest = await list({ order: "newest" }).catch(() => newest);
    this.awaiting = await list({ order: "oldest", isAwaiting: true }).catch(() => awaiting);
    const hasChanged = !isDeepStrictEqual([newest, awaiting], [this.newest, this.awaiting]);
    if (hasChanged) this.#version += 1;
    return hasChanged;
  }

  /** Returns the sessions that match, newest first. */
  async matching(filter: SessionFilter): Promise<SessionSummary[]> {
    const [key, at, version] = [JSON.stringify(filter), performance.now(), this.#version];
    const cached = this.#lists.get(key);
    const age = at - (cached?.at ?? -Infinity);
    const isCurrent = cached?.version === version && age < maxAgeMs;
    if (cached && (isCurrent || cached.tookMs > age * maxBusyShare)) return cached.found;
    const found = await this.#find(filter);
    this.#lists.set(key, { found, version, at, tookMs: performance.now() - at });
    return found;
  }

  async #find({ search = "", ...rest }: SessionFilter): Promise<SessionSummary[]> {
    const transcript = this.#transcript;
    const query = { ...rest, order: "newest", limit: maxListed + 1 } as const;
    const wanted = search.trim().toLowerCase();
    if (!wanted) return listSummaries(transcript, query);

    const terms = searchTermsOf(wanted);
    const said = terms.length > 0 ? await listSummaries(transcript, { ...query, terms }) : [];
    const recent = this.newest.filter(({ id, firstPrompt }) =>
      `${id} ${firstPrompt}`.toLowerCase().includes(wanted),
    );
    const found = new Map([...recent, ...said].map((summary) => [summary.id, summary]));
    const ids = this.newest.length > maxListed ? await transcript.list("session") : [];
    const named = ids.filter((id) => !found.has(id) && id.toLowerCase().includes(wanted));
    // The shortest ids come first, so that an id that was typed whole is among them.
    for (const id of named.sort((a, b) => a.length - b.length).slice(0, maxFoundById)) {
      const summary = await readSummary(transcript, id);
      if (summary) found.set(id, summary);
    }
    return selectSummaries([...found.values()], query);
  }
}
