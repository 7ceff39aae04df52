import { uniqueId } from "../protocol/call-id.ts";
import { hasCode, LogosError } from "../protocol/errors.ts";
import { checkSessionId } from "../protocol/names.ts";
import { UnknownFormat } from "./format.ts";
import type { AgentCall, Delegation, SessionBody } from "./session-entries.ts";
import { SessionFold } from "./session-fold.ts";
import { type Entry, headerOf, sessionStream, type Transcript } from "./transcript.ts";

// Sessions come from each other in two ways: as sub-agents, and as forks.

export async function expectSession(transcript: Transcript, id: string): Promise<void> {
  if (await transcript.has(sessionStream(checkSessionId(id)))) return;
  const message = `There is no session "${id}". List them with \`logos sessions\`.`;
  throw new LogosError("unknown_session", message);
}

/** Reads a session and the sub-agents that it waits for. Each `read` takes only what is new. */
export class Family {
  readonly #transcript: Transcript;
  readonly #root: string;
  readonly #folds = new Map<string, SessionFold>();

  constructor(transcript: Transcript, root: string) {
    this.#transcript = transcript;
    this.#root = root;
  }

  async read(session = this.#root): Promise<[SessionFold, ...SessionFold[]]> {
    if (session === this.#root) await expectSession(this.#transcript, session);
    const fold = this.#folds.get(session) ?? new SessionFold(session);
    this.#folds.set(session, fold);
    const family: [SessionFold, ...SessionFold[]] = [await fold.catchUp(this.#transcript)];
    for (const call of fold.calls.subAgents) {
      if (!fold.inherits(call.call)) family.push(...(await this.read(call.session)));
    }
    return family;
  }
}

/** The session whose turn a sub-agent's is part of, and so the one to follow. */
export async function rootOf(transcript: Transcript, id: string): Promise<string> {
  const { parent, delegated } = await new SessionFold(id).catchUp(transcript);
  return parent?.session && delegated?.ended === false ? rootOf(transcript, parent.session) : id;
}

/** With its prompt already queued, so that it needs only to be woken. Doing it twice is harmless. */
export async function createSubAgent(
  transcript: Transcript,
  { session, call, prompt, agent, system, model, tools }: AgentCall,
  parent: Pick<Delegation, "session" | "depth" | "tokens">,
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
  await expectSession(transcript, from);
  if (await transcript.has(stream)) {
    throw new LogosError("bad_usage", `There is already a session "${to}". Choose another id.`);
  }
  const entries: Entry[] = [];
  for await (const page of transcript.read(sessionStream(from))) entries.push(...page);
  if (at !== undefined && !(Number.isSafeInteger(at) && at >= 1 && at <= entries.length)) {
    throw new LogosError("bad_usage", `The log of "${from}" runs from 1 to ${entries.length}.`);
  }
  let end = at ?? entries.length;
  while (entries[end - 1]?.more) end += 1;
  const [header, ...rest] = entries.slice(0, end) as [Entry, ...Entry[]];
  const { epoch } = rest.at(-1) ?? header;
  const mark = { seq: end + 1, at: Date.now(), epoch, type: "forked", id: uniqueId(), from };
  const copy = [{ ...header, ...stream }, ...rest, mark];
  const fold = new SessionFold(to);
  for (const entry of copy) fold.apply(entry);
  await transcript.restore(stream, copy);
  return end;
}

/** A session and its sub-agents, the deepest first. Throws unless they may be removed. */
export async function removable(
  transcript: Transcript,
  session: string,
  force: boolean,
): Promise<string[]> {
  const refuse = (why: string): never => {
    throw new LogosError("bad_usage", `Session "${session}" was not removed: ${why}`);
  };
  const gather = async (name: string, parent?: string): Promise<string[]> => {
    const fold = new SessionFold(name);
    await fold.catchUp(transcript).catch((error) => {
      if (!hasCode(error, "bad_transcript") || error instanceof UnknownFormat) throw error;
      if (!force) refuse(`${error.message} To remove it all the same, add --force.`);
    });
    const owner = fold.parent?.session;
    // An imported copy names its original's sub-agents.
    if (parent && owner && owner !== parent) return [];
    // Its parent would start it again, or could no longer undo what it did.
    if (!parent && owner && (await transcript.has(sessionStream(owner))))
      refuse(`it is a sub-agent of "${owner}", and is removed with that.`);
    const busy = fold.working || fold.wakesAt !== undefined || (fold.unfinished && !fold.dormant);
    if (busy && !force) {
      refuse(`it has work or a timer ahead. Run \`logos cancel ${name}\` first, or add --force.`);
    }
    const names: string[] = [];
    for (const child of fold.children) names.push(...(await gather(child, name)));
    return [...names, name];
  };
  return gather(session);
}

export async function removeSession(
  transcript: Transcript,
  session: string,
  force: boolean,
): Promise<string[]> {
  const names = await removable(transcript, session, force);
  for (const name of names) await transcript.remove(sessionStream(name));
  return names;
}
