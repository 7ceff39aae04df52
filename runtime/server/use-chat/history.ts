// Gives a session as the messages that `useChat` starts from. Each reply is built from the chunks that its
// stream has, so a reloaded page shows what a page that stayed open does.
import type { FileInfo } from "../../../store/session/conversation/files.ts";
import type { PendingCall, Session } from "../../api/types.ts";
import { Refusal } from "../../http/problem.ts";
import type { SessionEvent } from "../../render/events.ts";
import { type Exchange, isWithin, readConversation } from "../chat/conversation.ts";
import type { RequestContext } from "../route.ts";
import { disclosedEvent } from "../sessions/disclosure.ts";
import { ChunkWriter } from "./chunk-writer.ts";
import { type Chunk, type Message, type MessagePart, messageIdOf, replyIdOf } from "./protocol.ts";

type PostedFile = { part: MessagePart; seq: number } & FileInfo;

/** A browser cannot send a token for an `<img>`, so the newest files go in the history, up to this size. */
const maxInlineBytes = 8 * 1024 * 1024;

/** Returns the last `limit` exchanges, or those before the user's message `before`. */
export async function readHistory(
  { principal, basePath }: RequestContext,
  session: Session,
  { limit = 100, before }: { limit?: number; before?: string },
): Promise<Message[]> {
  const { exchanges, queued, position } = await readConversation(session);
  const end =
    before === undefined
      ? exchanges.length
      : exchanges.findIndex(({ key }) => messageIdOf(key) === before);
  if (end < 0)
    throw new Refusal("bad_usage", '"before" must be the id of a user\'s message in this chat.');
  const wanted = [
    ...exchanges.slice(Math.max(end - limit, 0), end),
    ...(before === undefined ? queued : []),
  ];
  const builders = wanted.map((exchange) => new ExchangeBuilder(exchange));
  const after = Math.min(position, ...wanted.map(({ seq }) => seq - 1));
  for await (const event of session.events({ after, follow: false })) {
    if (event.seq > position) break;
    const { seq } = event;
    // A queued message lies within the exchange that it waits behind, so it is looked for first.
    const builder = builders.findLast(({ exchange }) =>
      exchange.kind === "queued" ? exchange.seq === seq : isWithin(exchange, seq),
    );
    builder?.take(disclosedEvent(event, principal));
  }
  const pending = before === undefined ? await session.pending() : [];
  await addFileUrls(
    session,
    builders.flatMap(({ files }) => files),
    basePath,
  );
  return builders.flatMap((builder) =>
    builder.messages(builder.exchange === exchanges.at(-1) ? pending : []),
  );
}

/** Returns the `seq` and the id in the address that the history gives for a file. */
export function fileAtUrl(url: string): { seq: number; id: string } | undefined {
  const [, seq, id] = /^\/.*\/events\/([1-9]\d{0,14})\/files\/(\w+)$/.exec(url) ?? [];
  return id ? { seq: Number(seq), id } : undefined;
}

async function addFileUrls(session: Session, files: PostedFile[], basePath: string): Promise<void> {
  let bytes = 0;
  for (const { part, seq, id, size, mediaType } of files.toReversed()) {
    bytes += size;
    const file =
      bytes <= maxInlineBytes && (await session.files(seq)).find((each) => each.id === id);
    part.url = file
      ? `data:${mediaType};base64,${Buffer.from(file.data).toString("base64")}`
      : `${basePath}/v1/sessions/${session.id}/events/${seq}/files/${id}`;
  }
}

class ExchangeBuilder {
  readonly exchange: Exchange;
  readonly files: PostedFile[] = [];
  readonly #writer = new ChunkWriter(true);
  readonly #asked: MessagePart[] = [];
  readonly #reply: Required<Message>;
  /** The reply's parts, by the id that their chunks name. */
  readonly #parts = new Map<string, MessagePart>();

  constructor(exchange: Exchange) {
    this.exchange = exchange;
    this.#reply = { id: replyIdOf(exchange.key), role: "assistant", parts: [], metadata: {} };
  }

  take(event: SessionEvent): void {
    const { seq } = event;
    if (
      seq === this.exchange.seq &&
      (event.type === "prompt" || event.type === "steer" || event.type === "queued")
    ) {
      for (const file of event.files ?? [])
        this.files.push({
          ...file,
          seq,
          part: { type: "file", mediaType: file.mediaType, filename: file.name },
        });
      this.#asked.push(
        ...this.files.map(({ part }) => part),
        ...(event.text ? [{ type: "text", text: event.text }] : []),
      );
    }
    this.#reply.metadata.seq = seq;
    if (event.type === "end") this.#reply.metadata.error = event.error;
    for (const chunk of this.#writer.take(event)) this.#apply(chunk);
  }

  messages(pending: PendingCall[]): Message[] {
    const { kind, key } = this.exchange;
    for (const chunk of this.#writer.end(pending)) this.#apply(chunk);
    const asked: Message = { id: messageIdOf(key), role: "user", parts: this.#asked };
    if (kind === "queued") return [{ ...asked, metadata: { queued: true } }];
    const reply = this.#reply;
    // The SDK refuses a message with no parts, and the error of a failed turn needs one to be shown on.
    if (reply.parts.length === 0 && reply.metadata.error) reply.parts.push({ type: "step-start" });
    return [...(kind === "event" ? [] : [asked]), ...(reply.parts.length > 0 ? [reply] : [])];
  }

  /** Does to the reply what the SDK's client does with a chunk. */
  #apply(chunk: Chunk): void {
    const { parts } = this.#reply;
    if (chunk.type === "start-step") parts.push({ type: "step-start" });
    else if (chunk.type === "reset-step")
      parts.splice(parts.findLastIndex(({ type }) => type === "step-start") + 1);
    else if ("toolCallId" in chunk) this.#applyToTool(chunk);
    else if ("id" in chunk) {
      const part = this.#partFor(chunk.id, {
        type: chunk.type.replace(/-.*/, ""),
        text: "",
        state: "done",
      });
      if ("delta" in chunk) part.text += chunk.delta;
      if ("providerMetadata" in chunk) parts.splice(parts.indexOf(part), 1);
    }
  }

  #applyToTool(chunk: Extract<Chunk, { toolCallId: string }>): void {
    const { toolCallId } = chunk;
    const part = this.#partFor(toolCallId, { type: "", toolCallId, providerExecuted: true });
    if (chunk.type === "tool-input-available")
      Object.assign(part, {
        type: `tool-${chunk.toolName}`,
        state: "input-available",
        input: chunk.input,
      });
    else if (chunk.type === "tool-approval-request")
      Object.assign(part, { state: "approval-requested", approval: { id: chunk.approvalId } });
    else if (chunk.type === "tool-output-denied")
      Object.assign(part, {
        state: "output-denied",
        approval: { ...(part.approval as object), approved: false },
      });
    else if (chunk.type === "tool-output-error")
      Object.assign(part, { state: "output-error", errorText: chunk.errorText });
    else Object.assign(part, { state: "output-available", output: chunk.output });
    if (part.state !== "approval-requested" && part.state !== "output-denied") delete part.approval;
  }

  #partFor(id: string, fresh: MessagePart): MessagePart {
    if (!this.#parts.has(id)) this.#reply.parts.push(fresh);
    const part = this.#parts.get(id) ?? fresh;
    this.#parts.set(id, part);
    return part;
  }
}
