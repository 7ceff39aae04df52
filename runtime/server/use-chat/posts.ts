// Acts on what `useChat` has posted. The client sends its whole history, of which only the new message, or
// the decisions on approvals, are read. A forged reply or tool result therefore reaches nothing.
import { isObject } from "../../../protocol/json.ts";
import type { PromptPart, Session, Submitted } from "../../api/types.ts";
import { Refusal } from "../../http/problem.ts";
import { readConversation } from "../chat/conversation.ts";
import { filePart, takeBack } from "../chat/new-message.ts";
import type { ReplySource } from "../chat/reply-follower.ts";
import type { RequestContext } from "../route.ts";
import { digestOf, type Reached } from "../sessions/access.ts";
import { assertMayApprove, recordDecision } from "../sessions/decisions.ts";
import { standaloneCallId } from "./chunk-writer.ts";
import { fileAtUrl } from "./history.ts";
import {
  type Chunk,
  callOfApproval,
  keyOfRevision,
  messageIdOf,
  type PostedMessage,
  replyIdOf,
} from "./protocol.ts";
import type { ReplyOptions } from "./reply-stream.ts";

/** A regenerate or an edit. `messageId` is the message that the user chose, if the client says. */
export type Revision = { trigger: string; messageId: string | undefined };

const maxDecisions = 100;

/** The message's id is the prompt's key, so a request that is sent again joins its turn. */
export async function submitMessage(
  context: RequestContext,
  session: Session,
  message: PostedMessage,
): Promise<Submitted> {
  return session.submit(await promptOf(session, message), {
    key: message.id,
    traceparent: context.traceparent,
  });
}

/** Takes back the message's turn and all that followed it, and submits the message again under a new key. */
export async function reviseMessage(
  context: RequestContext,
  session: Session,
  message: PostedMessage,
  { trigger, messageId }: Revision,
): Promise<Submitted> {
  const prompt = await promptOf(session, message);
  const { exchanges, queued, usedKeys } = await readConversation(session);
  const digest = digestOf([trigger, messageId, context.key, message.parts], 12);
  const latest = queued.at(-1) ?? exchanges.at(-1);
  // A regenerate that names no reply looks just like the next one, so it is a retry only while it runs.
  const isUnique =
    trigger === "submit-message" ||
    (messageId ?? message.id) !== message.id ||
    context.key !== undefined;
  const isSame =
    latest && messageIdOf(latest.key) === message.id && latest.key.endsWith(`.${digest}`);
  if (isSame && (isUnique || !latest.end)) return latest;
  // Only an edit with no key can be meant again: a user may go back to earlier words.
  const mayRecur = !isUnique || (trigger === "submit-message" && context.key === undefined);
  const earlierKey = [...usedKeys].find(
    (key) => messageIdOf(key) === message.id && key.endsWith(`.${digest}`),
  );
  if (earlierKey && !mayRecur) {
    const earlier = [...exchanges, ...queued].find(({ key }) => key === earlierKey);
    if (earlier) return earlier;
    throw new Refusal(
      "conflict",
      "That request has already run, and its turn has been replaced since.",
    );
  }

  // With no such exchange, the first request never arrived, or a server died just after its rewind.
  const replaced = [...exchanges, ...queued].findLast(({ key }) => messageIdOf(key) === message.id);
  if (replaced) await takeBack(context.principal, session, replaced, prompt);
  const nth = [...usedKeys].filter((key) => messageIdOf(key) === message.id).length;
  const key = nth === 0 ? message.id : keyOfRevision(message.id, nth, digest);
  return session.submit(prompt, { key, traceparent: context.traceparent });
}

/** Records the decisions in an assistant's message, and returns where its stream goes on from. */
export async function decideApprovals(
  context: RequestContext,
  reached: Reached,
  message: PostedMessage,
): Promise<{ source: ReplySource } & ReplyOptions> {
  const answers = message.parts.flatMap(({ state, approval, toolCallId }) => {
    const call = state === "approval-responded" && approval && callOfApproval(approval.id);
    if (!call) return [];
    const decision = { ...call, approved: approval.approved === true, reason: approval.reason };
    return {
      decision,
      standalone: toolCallId === standaloneCallId(approval.id) ? toolCallId : undefined,
    };
  });
  if (answers.length === 0 || answers.length > maxDecisions)
    throw new Refusal(
      "bad_usage",
      `The last message must be the user's, or have the answers to 1 to ${maxDecisions} approvals.`,
    );
  if (answers.some(({ decision }) => decision.approved))
    assertMayApprove(context.principal, reached);
  const { exchanges, position } = await readConversation(reached.session);
  const exchange = exchanges.find(({ key }) => replyIdOf(key) === message.id);
  if (!exchange)
    throw new Refusal(
      "conflict",
      "That message is not in this chat. It may have been regenerated.",
    );
  for (const { decision } of answers) await recordDecision(context, reached, decision);
  // No event is about a part that was made only to ask, so it is closed here.
  const first = answers.flatMap(({ decision, standalone: toolCallId }): Chunk[] => {
    if (!toolCallId) return [];
    return [
      decision.approved
        ? { type: "tool-output-available", toolCallId, output: "Approved." }
        : { type: "tool-output-denied", toolCallId },
    ];
  });
  const known = isObject(message.metadata) && message.metadata.seq;
  return {
    source: { exchange, position },
    first,
    after: typeof known === "number" ? Math.min(known, position) : position,
  };
}

async function promptOf(session: Session, { parts }: PostedMessage): Promise<PromptPart[]> {
  const prompt: PromptPart[] = [];
  for (const { type, text = "", url = "", filename } of parts) {
    if (type === "text") prompt.push({ type, text });
    if (type !== "file") continue;
    // A regenerate sends a file back as the history gave it, which may be as an address in this session.
    const place = fileAtUrl(url);
    const stored = place && (await session.files(place.seq)).find(({ id }) => id === place.id);
    prompt.push(stored ? { type, data: stored.data, name: stored.name } : filePart(url, filename));
  }
  return prompt;
}
