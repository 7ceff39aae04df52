// Writes a turn as a chat completion, whole or in chunks. The agent's own tool calls are never sent, since
// `tool_calls` would tell the client to run them.
import type { TurnResult } from "../../../actors/harness/requests.ts";
import { hasCode } from "../../../protocol/errors.ts";
import { noUsage, type Usage } from "../../../store/session/usage.ts";
import type { PendingCall, Session, Submitted } from "../../api/types.ts";
import { serverEvent } from "../../http/event-stream.ts";
import type { Problem } from "../../http/problem.ts";
import type { SessionEvent } from "../../render/events.ts";
import { ReplyFollower } from "../chat/reply-follower.ts";
import { StreamedText } from "../chat/streamed-text.ts";
import { json, type RequestContext } from "../route.ts";
import { digestOf } from "../sessions/access.ts";
import type { CompletionRequest } from "./request.ts";

type Context = RequestContext<CompletionRequest>;
type Delta = { role?: "assistant"; content?: string; reasoning_content?: string };

/** How a turn has stopped. If it awaits approval, `text` is only a sentence which says so. */
export type Ending = TurnResult & { pending?: PendingCall[] };

/** OpenAI's clients look for their own `error` object, in a response and in a stream alike. */
export function openAiError({ status, code, detail }: Problem): object {
  const type = status < 500 ? "invalid_request_error" : "server_error";
  return { error: { message: detail, type, param: null, code } };
}

/** The protocol cannot ask for approval, so a turn that waits for it ends its answer with a sentence. */
export async function endingOf(
  session: Session,
  turn: Promise<TurnResult | undefined>,
): Promise<Ending> {
  try {
    return (await turn) ?? { text: "", usage: noUsage() };
  } catch (error) {
    if (!hasCode(error, "approval_required")) throw error;
    const pending = await session.pending();
    const tools = [...new Set(pending.map(({ tool }) => tool))].join(", ");
    return { text: `Waiting for approval of ${tools}.`, usage: noUsage(), pending };
  }
}

export function wholeCompletion(
  context: Context,
  session: Session,
  key: string,
  ending: Ending,
): Response {
  const message = { role: "assistant", content: ending.text, refusal: null };
  const choices = [{ index: 0, message, logprobs: null, finish_reason: finishReasonOf(ending) }];
  const body = {
    ...headOf(context, session, key, "chat.completion"),
    choices,
    usage: usageOf(ending.usage),
    logos: extrasOf(session, ending),
  };
  return json(body, 200, { "x-logos-session": session.id });
}

/** Streams a turn that was submitted, or the text of one that has ended. */
export function streamedCompletion(
  context: Context,
  session: Session,
  turn: Submitted | { key: string; ending: Ending },
): Response {
  const head = headOf(context, session, turn.key, "chat.completion.chunk");
  const chunk = (delta: Delta, finish_reason: string | null = null, more = {}): string =>
    serverEvent({
      ...head,
      choices: [{ index: 0, delta, logprobs: null, finish_reason }],
      ...more,
    });
  return context.stream({
    headers: { "x-logos-session": session.id },
    onProblem: (problem) => serverEvent(openAiError(problem)),
    async *events(signal) {
      const follower = "seq" in turn ? new ReplyFollower(session, turn, signal) : undefined;
      const deltas = new DeltaWriter();
      yield chunk({ role: "assistant", content: "" });
      for await (const event of follower?.events() ?? []) {
        const delta = deltas.take(event);
        if (delta) yield chunk(delta);
      }
      const ending =
        "ending" in turn
          ? turn.ending
          : await endingOf(session, Promise.resolve(follower?.result()));
      if (ending.pending || !follower) yield chunk({ content: deltas.paragraph(ending.text) });
      yield chunk({}, finishReasonOf(ending), { logos: extrasOf(session, ending) });
      if (context.body.stream_options?.include_usage)
        yield serverEvent({ ...head, choices: [], usage: usageOf(ending.usage) });
      yield "data: [DONE]\n\n";
    },
  });
}

/**
 * Joins a turn's replies into the one text that a stream has. That text cannot be taken back, so a reply
 * that begins again with other words follows as a new paragraph. Of replies that overlap, only the first
 * is streamed, and the others are sent once they are whole.
 */
class DeltaWriter {
  readonly #reasoning = new Map<string, StreamedText>();
  readonly #skipped = new Set<string>();
  #streaming: { call: string; text: StreamedText } | undefined;
  #hasText = false;

  take(event: SessionEvent): Delta | undefined {
    if (event.type === "reasoning") {
      const text = this.#reasoning.get(event.call) ?? new StreamedText();
      this.#reasoning.set(event.call, text);
      const { delta, restarts } = text.piece(event.attempt, event.text);
      return delta ? { reasoning_content: restarts ? `\n\n${delta}` : delta } : undefined;
    }
    const content =
      event.type === "text" ? this.#piece(event) : event.type === "reply" && this.#whole(event);
    return content ? { content } : undefined;
  }

  paragraph(text: string): string {
    const separator = this.#hasText && text ? "\n\n" : "";
    this.#hasText ||= text !== "";
    return separator + text;
  }

  #piece({ call, attempt, text }: { call: string; attempt: string; text: string }): string {
    if (call !== (this.#streaming?.call ?? call)) this.#skipped.add(call);
    if (this.#skipped.has(call)) return "";
    const isFirst = !this.#streaming;
    this.#streaming ??= { call, text: new StreamedText() };
    const { delta, restarts } = this.#streaming.text.piece(attempt, text);
    return isFirst || restarts ? this.paragraph(delta) : delta;
  }

  #whole({ call, text }: { call?: string; text: string }): string {
    const streaming = this.#streaming;
    this.#streaming = undefined;
    if (streaming && streaming.call === call) {
      const { delta, restarts } = streaming.text.whole(text);
      return restarts ? this.paragraph(delta) : delta;
    }
    if (streaming) this.#skipped.add(streaming.call);
    return this.paragraph(text);
  }
}

function headOf({ body }: Context, session: Session, key: string, object: string): object {
  return {
    id: `chatcmpl-${digestOf([session.id, key], 24)}`,
    object,
    created: Math.floor(Date.now() / 1000),
    model: body.model,
  };
}

function finishReasonOf({ finish }: Ending): string {
  return finish === "length" ? "length" : finish === "filtered" ? "content_filter" : "stop";
}

function extrasOf({ id }: Session, { pending }: Ending): object {
  return { session: id, pending };
}

function usageOf({
  inputTokens,
  outputTokens,
  cachedInputTokens = 0,
  reasoningTokens = 0,
}: Usage): object {
  return {
    prompt_tokens: inputTokens,
    completion_tokens: outputTokens,
    total_tokens: inputTokens + outputTokens,
    prompt_tokens_details: { cached_tokens: cachedInputTokens },
    completion_tokens_details: { reasoning_tokens: reasoningTokens },
  };
}
