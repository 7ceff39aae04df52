// Reads a session as a chat, for `useChat` and Chat Completions. A chat is a list of exchanges: a user's
// message, and all that follows it until the next one. Exchanges that were rewound are left out.
import type { Session } from "../../api/types.ts";
import type { SessionEvent } from "../../render/events.ts";

export interface Exchange {
  /** What began it. `event` is for what a chart does before any prompt. */
  kind: "prompt" | "steer" | "queued" | "event";
  /** The key of the user's message, or else its request's id. */
  key: string;
  /** The position of its first event. */
  seq: number;
  /** The positions of its events, from the first of a pair up to the second. A rewind begins a new pair. */
  spans: [from: number, to: number][];
  lastReply: string;
  /** Where and when its last turn ended. It is absent while a turn is open. */
  end?: { seq: number; at: number };
}

export interface Conversation {
  exchanges: Exchange[];
  /** The prompts that wait for their turns. */
  queued: Exchange[];
  /** The keys of all the prompts that the session has had, even the rewound and the dropped. */
  usedKeys: Set<string>;
  /** The position of the last event. */
  position: number;
}

export async function readConversation(session: Session): Promise<Conversation> {
  const exchanges: Exchange[] = [];
  const queued = new Map<string, Exchange>();
  const usedKeys = new Set<string>();
  let position = 0;
  for await (const event of session.events({ follow: false })) {
    const { seq, type } = event;
    const key = type === "steer" ? event.key : (event.turn ?? "");
    const begin = (kind: Exchange["kind"]): Exchange => ({
      kind,
      key,
      seq,
      spans: [[seq, Infinity]],
      lastReply: "",
    });
    position = seq;
    if (type === "queued" && !event.notice) queued.set(key, begin(type));
    if (type === "prompt" || type === "steer" || type === "dropped") queued.delete(key);
    if (type === "prompt" || type === "steer" || type === "queued") usedKeys.add(key);
    const last = exchanges.at(-1);
    if (type === "rewind") {
      while ((exchanges.at(-1)?.seq ?? 0) > event.to) exchanges.pop();
      exchanges.at(-1)?.spans.push([seq, Infinity]);
    } else if (isUserPrompt(event) || type === "steer" || (type === "event" && !last)) {
      const span = last?.spans.at(-1);
      if (span) span[1] = seq;
      if (last) last.end ??= { seq: seq - 1, at: event.at };
      exchanges.push(begin(type as Exchange["kind"]));
    } else if (last && type === "reply") last.lastReply = event.text;
    else if (last && type === "end") last.end = { seq, at: event.at };
    else if (last && (type === "prompt" || type === "event")) last.end = undefined;
  }
  return { exchanges, queued: [...queued.values()], usedKeys, position };
}

/** A notice is a prompt too, but Logos wrote it, and its turn goes on with the exchange before. */
export function isUserPrompt(event: SessionEvent): boolean {
  return event.type === "prompt" && !event.notice;
}

export function isWithin({ spans }: Exchange, seq: number): boolean {
  return spans.some(([from, to]) => seq >= from && seq < to);
}
