import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { uniqueId } from "../../protocol/call-id.ts";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import { checkSessionId } from "../../protocol/names.ts";
import { readPages } from "../stream/read.ts";
import { type Entry, headerOf, sessionStream, type Transcript } from "../stream/transcript.ts";
import type { AgentCall, ParentEntry, SessionBody } from "./entries.ts";
import { emptySession, loadSession } from "./load.ts";
import type { SessionState } from "./state.ts";

// Sessions come from each other in two ways: as sub-agents, and as forks.

const entriesPerYield = 1000;

export async function assertSessionExists(transcript: Transcript, id: string): Promise<void> {
  if (await transcript.has(sessionStream(checkSessionId(id)))) return;
  const message = `There is no session "${id}". List them with \`logos sessions\`.`;
  throw new LogosError("unknown_session", message);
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
    const state = await this.#catchUp(session);
    this.#states.set(session, state);
    const family: [SessionState, ...SessionState[]] = [state];
    for (const call of state.calls.subAgents) {
      if (!state.isCallOfOriginal(call.call)) family.push(...(await this.read(call.session)));
    }
    return family;
  }

  /** A session may have been removed and made anew since the last read, and is then read afresh. */
  async #catchUp(session: string): Promise<SessionState> {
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

/** The session whose turn a sub-agent's is part of, and so the one to follow. */
export async function rootOf(transcript: Transcript, id: string): Promise<string> {
  const { parent, delegatedTurn } = await loadSession(transcript, id);
  if (!parent?.session || delegatedTurn?.ended !== false) return id;
  // A sub-agent that was restored from an old mirror may have a turn that nobody is waiting for.
  const { calls } = await loadSession(transcript, parent.session);
  return calls.open.has(parent.call) ? rootOf(transcript, parent.session) : id;
}

/** With its prompt already queued, so that it needs only to be woken. Doing it twice is harmless. */
export async function createSubAgent(
  transcript: Transcript,
  { session, call, prompt, agent, system, model, tools }: AgentCall,
  parent: Pick<ParentEntry, "session" | "depth" | "tokens">,
): Promise<void> {
  await createSession(transcript, session, [
    { type: "parent", ...parent, call, agent, system, model, tools },
    { type: "prompt.queued", request: call, text: prompt },
  ]);
}

/** With these first entries, unless it exists. */
export async function createSession(
  transcript: Transcript,
  session: string,
  first: SessionBody[],
): Promise<void> {
  const stream = sessionStream(session);
  if (await transcript.has(stream)) return;
  const at = Date.now();
  await transcript.restore(
    stream,
    [headerOf(stream), ...first].map((body, i) => ({ seq: i + 1, at, epoch: 1, ...body })),
  );
}

/** Copies a session to the end of the commit that holds position `at`, and gives where that is. */
export async function forkSession(
  transcript: Transcript,
  { from, to, at }: { from: string; to: string; at?: number },
): Promise<number> {
  const stream = sessionStream(checkSessionId(to));
  await assertSessionExists(transcript, from);
  if (await transcript.has(stream)) {
    throw new LogosError("bad_usage", `There is already a session "${to}". Choose another id.`);
  }
  const entries: Entry[] = [];
  for await (const page of readPages(transcript, sessionStream(from))) entries.push(...page);
  if (at !== undefined && !(Number.isSafeInteger(at) && at >= 1 && at <= entries.length)) {
    throw new LogosError("bad_usage", `The log of "${from}" runs from 1 to ${entries.length}.`);
  }
  let end = at ?? entries.length;
  while (entries[end - 1]?.more) end += 1;
  const [header, ...rest] = entries.slice(0, end) as [Entry, ...Entry[]];
  const { epoch } = rest.at(-1) ?? header;
  const mark = { seq: end + 1, at: Date.now(), epoch, type: "forked", id: uniqueId(), from };
  const copy = [{ ...header, ...stream }, ...rest, mark];
  const state = emptySession(to);
  for (const entry of copy) {
    state.apply(entry);
    if (entry.seq % entriesPerYield === 0) await yieldToEventLoop();
  }
  await transcript.restore(stream, copy);
  return end;
}
