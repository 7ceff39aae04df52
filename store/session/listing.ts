// Lists sessions from the index. A session whose summary is missing or outdated is read first, and
// its summary is stored for the next time. If it cannot be stored, as on a read-only or a full
// disk, the listing is the same and only slower.
import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { saysAll } from "../index/search.ts";
import { type SessionSummary, type SummaryQuery, selectSummaries } from "../index/summary.ts";
import { isDamage } from "../stream/format.ts";
import { readPages } from "../stream/read.ts";
import { sessionStream, type Transcript } from "../stream/transcript.ts";
import { emptySession, loadSession } from "./load.ts";
import { statusAfter, summaryOf } from "./summary.ts";

/** Summaries that are stored at once share a commit. */
const summariesAtOnce = 64;

/** A session that cannot be read is listed as `damaged` or `unreadable`, and counts as due now. */
export async function listSummaries(
  transcript: Transcript,
  query: SummaryQuery,
): Promise<SessionSummary[]> {
  let unstored = await updateIndex(transcript);
  const stored = await transcript.index.query(query).catch(async (error) => {
    if (!isDamage(error)) throw error;
    // A damaged index must hide no session, so every session is read.
    unstored = await readSummaries(transcript, await transcript.list("session"));
    return [];
  });
  const found = new Map<string, SessionSummary>();
  for (const summary of unstored) {
    if (selectSummaries([summary], query).length === 0) continue;
    const pages = readPages(transcript, sessionStream(summary.id));
    if (!query.terms || (await saysAll(pages, query.terms).catch(() => false)))
      found.set(summary.id, summary);
  }
  for (const summary of stored) found.set(summary.id, summary);
  return selectSummaries([...found.values()], query);
}

/** Returns how a session stands now, or undefined if there is no such session. */
export async function readSummary(
  transcript: Transcript,
  id: string,
): Promise<SessionSummary | undefined> {
  try {
    const state = await loadSession(transcript, id);
    return state.position > 0 ? summaryOf(state) : undefined;
  } catch (error) {
    const readable = emptySession(id);
    await readable.replay(transcript).catch(() => {});
    return { ...summaryOf(readable, statusAfter(error)), dueAt: 0 };
  }
}

/** Brings the outdated summaries up to date, and returns those that could not be stored. */
async function updateIndex(transcript: Transcript): Promise<SessionSummary[]> {
  const outdated = await transcript.index.outdated();
  const unstored: SessionSummary[] = [];
  const store = async (summary: SessionSummary): Promise<void> => {
    const wasRead = summary.state !== "damaged" && summary.state !== "unreadable";
    const isStored = wasRead && (await transcript.index.update(summary).catch(() => false));
    if (!isStored) unstored.push(summary);
  };
  for (let from = 0; from < outdated.length; from += summariesAtOnce) {
    const summaries = await readSummaries(transcript, outdated.slice(from, from + summariesAtOnce));
    await Promise.all(summaries.map(store));
  }
  return unstored;
}

async function readSummaries(transcript: Transcript, ids: string[]): Promise<SessionSummary[]> {
  const summaries: SessionSummary[] = [];
  for (const id of ids) {
    const summary = await readSummary(transcript, id);
    if (summary) summaries.push(summary);
    await yieldToEventLoop();
  }
  return summaries;
}
