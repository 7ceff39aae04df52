// Finds what a session did after the end of the mirror that it was imported from. The session has no
// record of that, but its plugins and its sub-agents do. `logos import` warns of it, because a turn
// that is resumed would do it again, and `undo` and `rm` reach the sub-agents through it.
import { originOf, rootCallOf } from "../../protocol/call-id.ts";
import { hasCode } from "../../protocol/errors.ts";
import { EffectHistory } from "../plugin/effect-history.ts";
import { sessionStream, type Transcript } from "../stream/transcript.ts";
import type { SessionEntry } from "./entries.ts";
import { listSummaries } from "./listing.ts";
import type { SessionState } from "./state.ts";

type LostSubAgent = { session: string; call: string };

/** `tools` has the name of each call that took effect and that the session does not know of. */
export type LostWork = { tools: string[]; subAgents: string[] };

/** `state` is the replay of the mirror's `entries`, under the session's original name. */
export async function findLostWork(
  transcript: Transcript,
  state: SessionState,
  entries: SessionEntry[],
): Promise<LostWork> {
  const { name: session } = state.stream;
  const undoScope = { session, callers: state.ids, after: state.resultsRecordedUpTo, agents: [] };
  // Any other call that the mirror has open is sent again under its id, and so is not repeated.
  const isLost = (call: string): boolean =>
    originOf(call).seq > state.position || state.calls.gates.awaitsApproval(rootCallOf(call));
  const tools: string[] = [];
  for (const plugin of await transcript.list("plugin")) {
    const history = new EffectHistory(plugin, undoScope);
    await history.read(transcript).catch(unlessDamaged);
    for (const [call, tool] of history.expired) if (isLost(call)) tools.push(tool);
    for (const { call, tool, stage } of history.effects.values())
      if (stage !== "undone" && isLost(call)) tools.push(tool);
  }
  const known = entries.flatMap((entry) => (entry.type === "agent.call" ? entry.session : []));
  const subAgents = await findLostSubAgents(transcript, session, state.ids, known);
  return { tools, subAgents: subAgents.map((each) => each.session) };
}

/** Finds the sub-agents whose parent call was made under one of `ids`, other than those in `knows`. */
export async function findLostSubAgents(
  transcript: Transcript,
  parent: string,
  ids: string[],
  knows: string[],
): Promise<LostSubAgent[]> {
  const known = new Set([parent, ...knows]);
  const lost: LostSubAgent[] = [];
  const children = await listSummaries(transcript, { order: "oldest", parent, limit: Infinity });
  for (const { id: session } of children) {
    if (known.has(session)) continue;
    const entry = await secondEntryOf(transcript, session).catch(unlessDamaged);
    const isChild = entry?.type === "parent" && entry.session === parent;
    if (isChild && ids.includes(originOf(entry.call).caller))
      lost.push({ session, call: entry.call });
  }
  return lost;
}

async function secondEntryOf(
  transcript: Transcript,
  session: string,
): Promise<SessionEntry | undefined> {
  for await (const [entry] of transcript.read(sessionStream(session), 1))
    return entry as SessionEntry;
  return undefined;
}

/** A damaged stream is reported by `logos verify`, and must not hide what the others show. */
function unlessDamaged(error: unknown): undefined {
  if (!hasCode(error, "bad_transcript")) throw error;
}
