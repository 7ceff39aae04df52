// Creates sessions, and reads a session together with its sub-agents.

import { hasCode, LogosError } from "../../protocol/errors.ts";
import { checkSessionId } from "../../protocol/names.ts";
import { subAgentTag } from "../index/tags.ts";
import { type Entry, headerOf, sessionStream, type Transcript } from "../stream/transcript.ts";
import type { AgentCall, ParentEntry, SessionBody } from "./entries.ts";
import { emptySession, loadSession } from "./load.ts";
import type { SessionState } from "./state.ts";
import { summaryOf } from "./summary.ts";

export async function assertSessionExists(transcript: Transcript, id: string): Promise<void> {
  if (!(await transcript.has(sessionStream(checkSessionId(id))))) throw unknownSession(id);
}

export function unknownSession(id: string): LogosError {
  const message = `There is no session "${id}". List them with \`logos sessions\`.`;
  return new LogosError("unknown_session", message);
}

/** Reads a session and the sub-agents that it waits for. Each `read` takes only what is new. */
export class SessionTree {
  readonly #transcript: Transcript;
  readonly #root: string;
  readonly #states = new Map<string, SessionState>();

  constructor(transcript: Transcript, root: string) {
    this.#transcript = transcript;
    this.#root = root;
  }

  async read(session = this.#root): Promise<[SessionState, ...SessionState[]]> {
    if (session === this.#root) await assertSessionExists(this.#transcript, session);
    const state = await this.#refresh(session);
    this.#states.set(session, state);
    const sessions: [SessionState, ...SessionState[]] = [state];
    const { subAgents, abandonedSubAgents } = state.calls;
    // A sub-agent that is being stopped may have a cleanup, whose calls can need approval too.
    const awaited = [
      ...subAgents.map(({ call, session }) => [call, session] as const),
      ...abandonedSubAgents,
    ];
    for (const [call, subAgent] of awaited) {
      if (!state.isCallOfOriginal(call)) sessions.push(...(await this.read(subAgent)));
    }
    return sessions;
  }

  /** A session may have been removed and made anew since the last read, and is then read afresh. */
  async #refresh(session: string): Promise<SessionState> {
    const known = this.#states.get(session);
    if (!known?.position) return loadSession(this.#transcript, session);
    const { seq = 0, at } = (await this.#transcript.last(known.stream)) ?? {};
    if (seq === known.position && at === known.updatedAt) return known;
    if (seq <= known.position) return loadSession(this.#transcript, session);
    return known.replay(this.#transcript).catch((error) => {
      if (!hasCode(error, "bad_transcript")) throw error;
      return loadSession(this.#transcript, session);
    });
  }
}

/**
 * Returns the sub-agents that a session has started, or in a damaged one, those before the damage.
 * A fork has none of its original's.
 */
export async function listSubAgents(
  transcript: Transcript,
  { stream, forkedAt }: SessionState,
): Promise<string[]> {
  const sessions: string[] = [];
  try {
    for await (const page of transcript.find(stream, { tags: [subAgentTag] }, forkedAt))
      for (const { session } of page as Entry<AgentCall>[]) sessions.push(session);
  } catch (error) {
    if (!hasCode(error, "bad_transcript")) throw error;
  }
  return sessions;
}

/** Returns the topmost session that is waiting for this one's turn, or `id` itself if none is. */
export async function rootOf(transcript: Transcript, id: string): Promise<string> {
  const { parent, delegatedTurn } = await loadSession(transcript, id);
  if (!parent?.session || delegatedTurn?.ended !== false) return id;
  // A sub-agent that was restored from an old mirror may have a turn that nobody is waiting for.
  const { calls } = await loadSession(transcript, parent.session);
  return calls.open.has(parent.call) ? rootOf(transcript, parent.session) : id;
}

/** Creates a sub-agent with its prompt queued, so that it needs only to be woken. Safe to repeat. */
export async function createSubAgent(
  transcript: Transcript,
  { session, call, prompt, agent, named, actor, input, system, model, tools, profile }: AgentCall,
  parent: Pick<ParentEntry, "session" | "depth" | "tokens" | "doubts">,
): Promise<void> {
  await createSession(transcript, session, [
    { type: "parent", ...parent, call, agent, named, actor, input, system, model, tools },
    ...(profile ? [{ type: "profile" as const, ...profile }] : []),
    { type: "prompt.queued", request: call, text: prompt },
  ]);
}

/** Creates a session with these first entries, unless it exists. */
export async function createSession(
  transcript: Transcript,
  session: string,
  first: SessionBody[],
): Promise<void> {
  const stream = sessionStream(session);
  if (await transcript.has(stream)) return;
  const at = Date.now();
  const entries = [headerOf(stream), ...first].map((body, i) => ({
    seq: i + 1,
    at,
    epoch: 1,
    ...body,
  }));
  const state = emptySession(session);
  for (const entry of entries) state.apply(entry);
  await transcript.restore(stream, entries, { summary: summaryOf(state) });
}
