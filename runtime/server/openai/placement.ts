// Decides in which session a completion runs, and under which key. The protocol has no sessions and no
// keys, and the server has no memory, so both are found again from what the sessions have recorded.
// A turn's key is `FINGERPRINT.BODY.TAG`: the user's messages so far, the request's body, and either the
// `Idempotency-Key` or the number of earlier prompts.

import { uniqueId } from "../../../protocol/call-id.ts";
import { hasCode } from "../../../protocol/errors.ts";
import type { Session } from "../../api/types.ts";
import { Refusal } from "../../http/problem.ts";
import { type Conversation, type Exchange, readConversation } from "../chat/conversation.ts";
import type { RequestContext } from "../route.ts";
import { createSession, digestOf, findOwn, sessionNamed } from "../sessions/access.ts";
import { forkAsCaller } from "../sessions/guarded-events.ts";
import type { Completion } from "./request.ts";

/** `replaces` is the exchange to take back first, for a regenerate or an edit. */
export type Placement = { session: Session; key: string; replaces?: Exchange };

type Candidate = { session: Session } & Conversation;

/** OpenAI's clients wait ten minutes for an answer, so an older turn cannot be the one that a retry means. */
const retryWithinMs = 15 * 60_000;
/** How many of the owner's most recently changed sessions are looked at, and how many of those are read. */
const maxListed = 1000;
const maxRead = 50;
const pageSize = 100;

export class Placer {
  readonly #context: RequestContext;
  readonly #completion: Completion;
  readonly #agent: string | undefined;
  readonly #keyTag: string | undefined;
  readonly #isRetry: boolean;
  /** The start of the id of each session whose conversation begins as this one does. */
  readonly #prefix: string;

  constructor(context: RequestContext, completion: Completion, agent: string | undefined) {
    const { key, principal, request } = context;
    this.#context = context;
    this.#completion = completion;
    this.#agent = agent;
    this.#keyTag = key && `k${digestOf([principal.owner, key], 20)}`;
    this.#isRetry = Number(request.headers.get("x-stainless-retry-count")) > 0;
    this.#prefix = `chat-${digestOf([principal.owner, completion.fingerprints[0]], 16)}-`;
  }

  /** With `mayReplace`, the client posts whole histories, and one that goes back means a regenerate or an edit. */
  async inNamedSession(name: string, mayReplace: boolean): Promise<Placement> {
    const session = await sessionNamed(this.#context, name, this.#agent);
    const candidate = { session, ...(await readConversation(session)) };
    const replaces = mayReplace ? this.#replacedIn(candidate) : undefined;
    return this.#earlierTurnIn(candidate) ?? { ...this.#nextTurnIn(candidate), replaces };
  }

  async byHistory(): Promise<Placement> {
    const { fingerprints, lastReply } = this.#completion;
    const mayBeRepeat = this.#isRetry || this.#keyTag !== undefined;
    const isFirst = fingerprints.length === 1;
    const matches: {
      candidate: Candidate;
      previous: Exchange;
      next?: Exchange;
      isSameReply: boolean;
    }[] = [];
    for await (const candidate of isFirst && !mayBeRepeat ? [] : this.#candidates()) {
      const earlier = this.#earlierTurnIn(candidate);
      if (earlier) return earlier;
      // The first attempt created this session, and its prompt may still be on its way under the same key.
      if (this.#isRetry && candidate.usedKeys.size === 0) return this.#nextTurnIn(candidate);
      const at = this.#previousIn(candidate);
      const previous = candidate.exchanges[at];
      if (!previous) continue;
      const next = candidate.exchanges[at + 1];
      const isSameReply = lastReply?.includes(previous.lastReply.trim()) ?? true;
      matches.push({ candidate, previous, next, isSameReply });
      if (isSameReply && !next && !mayBeRepeat) break;
    }
    const rank = ({ isSameReply, next }: (typeof matches)[number]): number =>
      (isSameReply ? 0 : 2) + (next ? 1 : 0);
    const [best] = matches.sort((a, b) => rank(a) - rank(b));
    if (best && !best.next) return this.#nextTurnIn(best.candidate);
    // A history that goes back is a new branch. Nothing says that the old one is unwanted, so it is not undone.
    const id = this.#prefix + (this.#keyTag ?? uniqueId().slice(0, 20));
    const session = best?.next
      ? await forkAsCaller(this.#context, best.candidate.session, {
          at: best.previous.end?.seq,
          as: id,
        })
      : await createSession(this.#context, { id, agent: this.#agent });
    return this.#nextTurnIn({
      session,
      usedKeys: best ? (await readConversation(session)).usedKeys : new Set(),
    });
  }

  /** Yields the owner's sessions that may hold this conversation or this key, the most recent first. */
  async *#candidates(): AsyncGenerator<Candidate, void> {
    const { logos, principal } = this.#context;
    let [cursor, read]: [string | undefined, number] = [undefined, 0];
    for (let listed = 0; listed < maxListed && (listed === 0 || cursor); listed += pageSize) {
      const page = await logos.sessions({
        owner: principal.owner,
        parent: null,
        limit: pageSize,
        cursor,
      });
      for (const { id } of page.sessions) {
        if (!id.startsWith(this.#prefix) && !(this.#keyTag && id.endsWith(this.#keyTag))) continue;
        if (++read > maxRead) return;
        const session = await findOwn(this.#context, id, "change");
        const conversation = session && (await readConversation(session).catch(unlessRemoved));
        if (session && conversation) yield { session, ...conversation };
      }
      cursor = page.next;
    }
  }

  /** Finds the turn that an earlier attempt at this same request began. */
  #earlierTurnIn({ session, exchanges, queued, usedKeys }: Candidate): Placement | undefined {
    const { digest } = this.#completion;
    if (this.#keyTag) {
      const key = [...usedKeys].find((each) => each.endsWith(`.${this.#keyTag}`));
      if (key && !key.includes(`.${digest}.`))
        throw new Refusal("conflict", "That Idempotency-Key was already used with another body.");
      return key ? { session, key } : undefined;
    }
    const same =
      this.#isRetry && [...exchanges, ...queued].findLast(({ key }) => key.includes(`.${digest}.`));
    return same && (same.end?.at ?? Infinity) > Date.now() - retryWithinMs
      ? { session, key: same.key }
      : undefined;
  }

  /** Two attempts that both find no turn compute the same key, and so still make one turn. */
  #nextTurnIn({ session, usedKeys }: Pick<Candidate, "session" | "usedKeys">): Placement {
    const { fingerprints, digest } = this.#completion;
    return { session, key: `${fingerprints.at(-1)}.${digest}.${this.#keyTag ?? usedKeys.size}` };
  }

  /** Returns the index of the exchange that the posted history ends with, or -1. */
  #previousIn({ exchanges }: Conversation): number {
    const previous = this.#completion.fingerprints.at(-2);
    return previous ? exchanges.findLastIndex(({ key }) => key.startsWith(previous)) : -1;
  }

  /** A first message replaces only itself. Another text may come from a client that posts no history. */
  #replacedIn(conversation: Conversation): Exchange | undefined {
    const { fingerprints } = this.#completion;
    const [first] = conversation.exchanges;
    if (fingerprints.length === 1)
      return first?.key.startsWith(`${fingerprints[0]}.`) ? first : undefined;
    const at = this.#previousIn(conversation);
    return at < 0 ? undefined : conversation.exchanges[at + 1];
  }
}

function unlessRemoved(error: unknown): undefined {
  if (!hasCode(error, "unknown_session")) throw error;
}
