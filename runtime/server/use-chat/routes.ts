// The routes of the AI SDK's `useChat`. A chat's id is the caller's name for a session.
import { z } from "zod";
import { isObject } from "../../../protocol/json.ts";
import { Refusal } from "../../http/problem.ts";
import { readConversation } from "../chat/conversation.ts";
import { checked, json, noContent, route } from "../route.ts";
import { findSession, sessionNamed } from "../sessions/access.ts";
import { eventStreamType, line, queryFlag, queryNumber } from "../sessions/schemas.ts";
import { readHistory } from "./history.ts";
import { decideApprovals, reviseMessage, submitMessage } from "./posts.ts";
import { postedMessage } from "./protocol.ts";
import { streamReply } from "./reply-stream.ts";

const messageStream = { description: "The AI SDK's UI message stream.", type: eventStreamType };
const resetStep =
  "Drops the text of a reply that begins again. Only version 7 of the SDK takes this.";

const post = route({
  method: "POST",
  path: "/v1/ui/chat",
  name: "chat",
  summary:
    "Takes a message, a regenerate, an edit or decisions from useChat, and streams the reply.",
  headers: ["Idempotency-Key"],
  body: z
    .looseObject({
      id: line(256).describe("The chat."),
      messages: z
        .array(z.unknown())
        .optional()
        .describe("Only the last is read, or the one that has decisions."),
      message: postedMessage.optional().describe("That one message, in place of messages."),
      trigger: z.enum(["submit-message", "regenerate-message"]).default("submit-message"),
      messageId: z.string().nullish(),
      agent: line(48).optional().describe("The agent that a new chat begins with."),
      resetStep: z.boolean().optional().describe(resetStep),
    })
    .meta({
      anyOf: [
        { required: ["message"] },
        { required: ["messages"], properties: { messages: { minItems: 1 } } },
      ],
      examples: [
        {
          id: "chat-1",
          message: { id: "m1", role: "user", parts: [{ type: "text", text: "Hi" }] },
        },
      ],
    }),
  responses: { 200: messageStream },
  async handle(context) {
    const { id, messages = [], trigger, agent, resetStep } = context.body;
    const messageId = context.body.messageId ?? undefined;
    const named =
      trigger === "submit-message" &&
      messageId &&
      messages.find((each) => isObject(each) && each.id === messageId);
    const message =
      context.body.message ?? checked(postedMessage, named || messages.at(-1), "last message");
    context.holdOpen();
    if (message.role !== "user") {
      const reached = await findSession(context, id, "review");
      if (!reached) throw new Refusal("unknown_session", "There is no such chat.");
      const { source, ...options } = await decideApprovals(context, reached, message);
      return streamReply(context, reached.session, source, { ...options, resetStep });
    }
    const session = await sessionNamed(context, id, agent);
    const isRevision = trigger === "regenerate-message" || messageId === message.id;
    const { key, seq } = await context.allowance.withTurn(session.id, () =>
      isRevision
        ? reviseMessage(context, session, message, { trigger, messageId })
        : submitMessage(context, session, message),
    );
    return streamReply(context, session, { key, seq }, { resetStep });
  },
});

const resume = route({
  method: "GET",
  path: "/v1/ui/chat/{id}/stream",
  name: "resumeChat",
  summary: "Streams the reply that is being written, from its start.",
  query: z.looseObject({
    replay: queryFlag.optional().describe("Streams the last reply even if it has ended."),
    resetStep: queryFlag.optional().describe(resetStep),
  }),
  responses: { 200: messageStream, 204: { description: "No reply is being written." } },
  async handle(context) {
    const { replay, resetStep } = context.query;
    const { session } = (await findSession(context, context.params.id ?? "", "review")) ?? {};
    if (!session) return noContent();
    const {
      exchanges,
      queued: [next],
      position,
    } = await readConversation(session);
    const exchange = exchanges.at(-1);
    const isOver = exchange?.end !== undefined;
    if (next && (isOver || !exchange)) return streamReply(context, session, next, { resetStep });
    if (!exchange || (isOver && !replay)) return noContent();
    return streamReply(context, session, { exchange, position, isOver }, { resetStep });
  },
});

const history = route({
  method: "GET",
  path: "/v1/ui/chat/{id}",
  name: "chatHistory",
  summary: "Gives a chat's messages, for useChat to start from. A new chat has none.",
  query: z.strictObject({
    limit: queryNumber(z.int().min(1).max(1000))
      .optional()
      .describe("How many of the user's messages to give, with their replies. The default is 100."),
    before: line(256)
      .optional()
      .describe("Gives those before the user's message that has this id."),
  }),
  responses: {
    200: { description: "The messages, oldest first.", schema: z.array(postedMessage) },
  },
  async handle(context) {
    const { session } = (await findSession(context, context.params.id ?? "", "review")) ?? {};
    return json(session ? await readHistory(context, session, context.query) : []);
  },
});

export const chatRoutes = [post, resume, history];
