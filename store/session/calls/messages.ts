// A parent and its sub-agent send each other events as `message` entries, each in its own transcript.
// The other session reads them there, and records how far it has read together with what each one did.
import { originOf } from "../../../protocol/call-id.ts";
import { messageTag } from "../../index/tags.ts";
import { type Entry, sessionStream, type Transcript } from "../../stream/transcript.ts";
import type { Message } from "../entries.ts";
import type { SessionState } from "../state.ts";

/** Returns the session at the other end of an `agent` call, for as long as events can pass over it. */
export function otherEndOf(state: SessionState, call: string): string | undefined {
  const { parent, delegatedTurn, calls } = state;
  if (call === parent?.call) return delegatedTurn?.ended === false ? parent.session : undefined;
  const open = calls.open.get(call);
  return open?.type === "agent.call" && !state.isCallOfOriginal(call) ? open.session : undefined;
}

/** Lists the types of the events that `from` has sent over a call, and that `to` has not taken. */
export function unreceived(from: SessionState, to: SessionState, call: string): string[] {
  const received = to.calls.messages[call]?.received ?? 0;
  const sent = from.calls.messages[call]?.sent ?? [];
  return sent.flatMap(([type, seq]) => (seq > received ? type : []));
}

/** Whether `to` still listens to this call, and has an event to take from it. */
export function hasMessagesFor(from: SessionState, to: SessionState, call: string): boolean {
  return otherEndOf(to, call) === from.stream.name && unreceived(from, to, call).length > 0;
}

/** Yields the messages that this session has yet to take from the other end of a call. */
export async function* readMessagesFor(
  transcript: Transcript,
  state: SessionState,
  call: string,
): AsyncGenerator<Entry<Message>, void> {
  const sender = otherEndOf(state, call);
  if (sender === undefined) return;
  // A parent has no message for a call before the call's own entry.
  const first = call === state.parent?.call ? originOf(call).seq : 0;
  const after = state.calls.messages[call]?.received || first;
  const query = { tags: [messageTag(call)] };
  for await (const page of transcript.find(sessionStream(sender), query, after))
    yield* page as Entry<Message>[];
}
