// The visualizer's list of sessions, which comes from the store's index. `History` refreshes it, and
// `sessionsView` shows it. No session is opened for it, except to count the calls that await approval.
import { isDeepStrictEqual } from "node:util";
import { BoundedMap } from "../../../protocol/async/bounded-map.ts";
import { searchTermsOf } from "../../../store/index/search.ts";
import type { SessionSummary } from "../../../store/index/summary.ts";
import { listSummaries, readSummary } from "../../../store/session/listing.ts";
import { loadSession } from "../../../store/session/load.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";
import { pendingIn } from "../../client/approvals.ts";

/** The most sessions that a page lists. One more is read, to know whether there are more. */
export const maxListed = 200;
/** The most sessions beyond the newest that a filter finds by a part of their id. */
const maxFoundById = 20;
/** A search is run again after this long, and the newest sessions are filtered afresh meanwhile. */
const searchAgainMs = 5000;
const maxSearches = 64;

export class SessionList {
  /** The newest sessions, newest first. */
  newest: SessionSummary[] = [];
  readonly #transcript: Transcript;
  readonly #searches = new BoundedMap<string, { at: number; found: SessionSummary[] }>(maxSearches);
  /** How many calls awaited approval, by a session's unique id and position. */
  readonly #approvals = new BoundedMap<string, number>(4 * maxListed);

  constructor(transcript: Transcript) {
    this.#transcript = transcript;
  }

  /** Reads the newest sessions again, and returns whether they differ. A failed read changes nothing. */
  async refresh(): Promise<boolean> {
    const before = this.newest;
    const query = { order: "newest", limit: maxListed + 1 } as const;
    this.newest = await listSummaries(this.#transcript, query).catch(() => before);
    return !isDeepStrictEqual(before, this.newest);
  }

  /** Returns the sessions that have `filter` in their id or first prompt, or in which it was said. */
  async matching(filter: string): Promise<SessionSummary[]> {
    if (!filter) return this.newest;
    const wanted = filter.toLowerCase();
    let search = this.#searches.get(wanted);
    if (!search || performance.now() - search.at > searchAgainMs)
      search = { at: performance.now(), found: await this.#search(wanted) };
    this.#searches.set(wanted, search);
    const matches = new Map(search.found.map((summary) => [summary.id, summary]));
    for (const summary of this.newest) {
      const { id, firstPrompt } = summary;
      if (matches.has(id) || `${id} ${firstPrompt}`.toLowerCase().includes(wanted))
        matches.set(id, summary);
    }
    return [...matches.values()];
  }

  async countApprovals({ id, streamId, seq, state }: SessionSummary): Promise<number> {
    if (state !== "waiting") return 0;
    const key = `${streamId} ${seq}`;
    const count =
      this.#approvals.get(key) ??
      (await loadSession(this.#transcript, id).then(
        (loaded) => pendingIn([loaded]).length,
        () => 0,
      ));
    this.#approvals.set(key, count);
    return count;
  }

  async #search(wanted: string): Promise<SessionSummary[]> {
    const transcript = this.#transcript;
    const terms = searchTermsOf(wanted);
    const query = { order: "newest", limit: maxListed + 1, terms } as const;
    const found = terms.length > 0 ? await listSummaries(transcript, query) : [];
    const listed = new Set([...found, ...this.newest].map(({ id }) => id));
    const ids = this.newest.length > maxListed ? await transcript.list("session") : [];
    const named = ids.filter((id) => !listed.has(id) && id.toLowerCase().includes(wanted));
    // The shortest ids come first, so that an id that was typed whole is among them.
    for (const id of named.sort((a, b) => a.length - b.length).slice(0, maxFoundById)) {
      const summary = await readSummary(transcript, id);
      if (summary) found.push(summary);
    }
    return found;
  }
}
