// Streams one assistant's message to `useChat`. The stream ends when the turn does, or when a call awaits
// approval. The client then posts the decision, and a second stream goes on with the same message.

import { hasCode } from "../../../protocol/errors.ts";
import type { Session } from "../../api/types.ts";
import { serverEvent } from "../../http/event-stream.ts";
import { publicFailure } from "../../http/problem.ts";
import { ReplyFollower, type ReplySource } from "../chat/reply-follower.ts";
import type { RequestContext } from "../route.ts";
import { disclosedEvent } from "../sessions/disclosure.ts";
import { ChunkWriter } from "./chunk-writer.ts";
import { type Chunk, replyIdOf } from "./protocol.ts";

export interface ReplyOptions {
  resetStep?: boolean;
  /** The client has the message up to this position, and goes on from there. By default it is sent all of it. */
  after?: number;
  /** Chunks to send before those of the events. */
  first?: Chunk[];
}

const done = "data: [DONE]\n\n";
const finishReasons = { length: "length", filtered: "content-filter" } as const;

export function streamReply(
  context: RequestContext,
  session: Session,
  source: ReplySource,
  { resetStep, after = 0, first = [] }: ReplyOptions,
): Response {
  const textOf = (chunks: Chunk[]): string => chunks.map((chunk) => serverEvent(chunk)).join("");
  return context.stream({
    headers: { "x-vercel-ai-ui-message-stream": "v1", "x-logos-session": session.id },
    // An error chunk has only a text, so its code goes in the message's metadata, as it does in the history.
    onProblem: ({ code, detail: message }) =>
      textOf([
        { type: "message-metadata", messageMetadata: { error: { code, message } } },
        { type: "error", errorText: message },
      ]) + done,
    async *events(signal) {
      const follower = new ReplyFollower(session, source, signal);
      const writer = new ChunkWriter(resetStep);
      const key = "key" in source ? source.key : source.exchange.key;
      yield textOf([{ type: "start", messageId: replyIdOf(key) }, ...first]);
      let seq = after;
      for await (const event of follower.events()) {
        const chunks = writer.take(disclosedEvent(event, context.principal));
        seq = Math.max(seq, event.seq);
        if (event.seq > after && chunks.length > 0) yield textOf(chunks);
      }
      const [outcome] = await Promise.allSettled([follower.result()]);
      const error: unknown = outcome.status === "rejected" && outcome.reason;
      const isAsking = hasCode(error, "approval_required") && follower.hasBegun;
      const pending = !error || isAsking ? await session.pending() : [];
      const cancelled = hasCode(error, "cancelled") ? publicFailure(error, false) : undefined;
      yield textOf([
        ...writer.end(pending),
        { type: "message-metadata", messageMetadata: { seq, error: cancelled } },
      ]);
      if (error && !isAsking && !cancelled) throw error;
      const finish = outcome.status === "fulfilled" && outcome.value?.finish;
      const finishReason = isAsking
        ? "tool-calls"
        : (finishReasons[finish as keyof typeof finishReasons] ?? "stop");
      yield textOf([cancelled ? { type: "abort" } : { type: "finish", finishReason }]) + done;
    },
  });
}
