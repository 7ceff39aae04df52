// Checks that nothing depends on where a session's checkpoint was taken. The property gives it the
// histories that the simulator wrote, and a test gives it ones with compactions.
import { expect } from "vitest";
import { buildModelView } from "../../actors/model/view.ts";
import { withTag } from "../../store/index/tags.ts";
import { checkpointOf } from "../../store/session/checkpoint/saver.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import {
  emptySession,
  loadForModelCall,
  loadSession,
  loadWholeSession,
} from "../../store/session/load.ts";
import { recallRequest } from "../../store/session/requests/recall.ts";
import type { SessionState } from "../../store/session/state.ts";
import { summaryOf } from "../../store/session/summary.ts";
import type { Entry, Transcript } from "../../store/stream/transcript.ts";

/** Returns a value as JSON would give it back, with the contents of its maps. */
const plain = (value: unknown): unknown =>
  JSON.parse(
    JSON.stringify(value, (_, each) => (each instanceof Map ? [...each] : each)) ?? "null",
  );

/** All that a reader can see of a state. This does not use `save`, which may leave something out. */
function visibleIn(state: SessionState): unknown {
  const { chart, lastTurn, delegatedTurn, calls } = state;
  const { messages, sizes } = calls.projection;
  const [dangling, digest] = [calls.projection.danglingCalls(), calls.projection.digest()];
  const isDelegated = lastTurn === delegatedTurn;
  return plain({ ...state, requests: 0, chart, messages, sizes, dangling, digest, isDelegated });
}

function viewOf(state: SessionState, call: string): unknown {
  const request = state.calls.open.get(call);
  const options = { model: "", maxOutputTokens: undefined, withheld: undefined };
  return request?.type === "model.request" && plain(buildModelView(state, request, options));
}

/** Takes a checkpoint after each entry in turn, and expects every load from it to equal the replay. */
export async function expectCheckpointsAgree(name: string, history: Entry[]): Promise<void> {
  const lines = history.map((entry) => JSON.stringify(entry));
  const entriesAfter = (seq: number): SessionEntry[] =>
    lines.slice(seq).map((line) => JSON.parse(line));
  const replayed = emptySession(name);
  const views = new Map<string, unknown>();
  const requests = new Set<string>();
  for (const entry of entriesAfter(0)) {
    replayed.apply(entry);
    if (entry.type === "model.request") views.set(entry.call, viewOf(replayed, entry.call));
    if ("request" in entry && entry.request) requests.add(entry.request);
    if (entry.type === "cancel.seen") for (const each of entry.withdrew ?? []) requests.add(each);
  }
  const [expected, summary] = [visibleIn(replayed), plain(summaryOf(replayed))];

  const growing = emptySession(name);
  const attachments = new Map<string, string>();
  let saved: ReturnType<typeof checkpointOf> | undefined;
  let firstRead: number | undefined;
  let hasTail = true;
  async function* read(_: unknown, after = 0): AsyncIterable<Entry[]> {
    firstRead = Math.min(firstRead ?? after, after);
    if (hasTail) yield entriesAfter(after);
  }
  const store: Pick<Transcript, "read" | "find" | "entry" | "checkpoint" | "attachments"> = {
    read,
    find: (stream, query, after) => withTag("session", read(stream, after), query),
    entry: async (_, seq) => history[seq - 1],
    checkpoint: async () => saved?.text,
    attachments: async () => [...attachments],
  };
  const transcript = store as Transcript;
  for (const entry of entriesAfter(0)) {
    const { rewrites } = growing.calls.projection;
    growing.apply(entry);
    const wasRewritten = growing.calls.projection.rewrites !== rewrites;
    saved = checkpointOf(growing, wasRewritten ? undefined : saved?.conversation);
    for (const [key, text] of saved.attach) attachments.set(key, text);
    firstRead = undefined;
    // Later entries could hide what the checkpoint lost, so it is first loaded with none.
    hasTail = false;
    expect(visibleIn((await loadWholeSession(transcript, name)).state)).toEqual(visibleIn(growing));
    hasTail = true;
    expect(visibleIn((await loadWholeSession(transcript, name)).state)).toEqual(expected);
    expect(plain(summaryOf(await loadSession(transcript, name)))).toEqual(summary);
    // A load that fell back on the full replay would agree with it, and show nothing.
    expect(firstRead).toBe(entry.seq);
    for (const call of growing.calls.modelCalls.keys())
      expect(viewOf(await loadForModelCall(transcript, name, call), call)).toEqual(views.get(call));
  }

  // The last checkpoint holds no request, so each of these is found in the entries.
  const state = await loadSession(transcript, name);
  for (const request of requests) {
    state.requests.keep(request);
    await recallRequest(transcript, state, request);
    const outcomeIn = (each: SessionState): unknown =>
      plain(each.requests.get(request) && { ...each.requests.get(request), seq: 0 });
    expect(outcomeIn(state), request).toEqual(outcomeIn(replayed));
  }
}
