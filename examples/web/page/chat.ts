// Connects the AI SDK's chat to Logos. The server has the whole conversation, so whenever the page is in
// doubt, it reads the history again.
import { Chat } from "@ai-sdk/react";
import { DefaultChatTransport, generateId, type UIMessage } from "ai";
import { createClient, RequestError } from "logos-harness/client";

export type Message = UIMessage<{ error?: { code: string; message: string } }>;

// The chat's id is in the address, so a reload finds the same chat.
const id = new URLSearchParams(location.search).get("chat") || generateId();
history.replaceState(null, "", `?${new URLSearchParams({ chat: id })}`);

const api = "/agent/v1/ui/chat";
const chatUrl = `${api}/${encodeURIComponent(id)}`;
const pause = () => new Promise((resolve) => setTimeout(resolve, 1000));

/** Tries until the server answers. That is safe, because Logos acts once on a request that is repeated. */
async function request(url: RequestInfo | URL, init?: RequestInit): Promise<Response> {
  for (; ; await pause()) {
    const response = await fetch(url, init).catch(() => init?.signal?.throwIfAborted());
    if (response?.ok) return response;
    if (response && response.status < 502) throw new RequestError(await response.json());
  }
}

const transport = new DefaultChatTransport<Message>({
  api,
  fetch: request,
  // Only one message is sent: the newest, or the one whose approval has been answered.
  prepareSendMessagesRequest({ messages, trigger, messageId }) {
    const message = messages.find((each) => each.id === messageId) ?? messages.at(-1);
    return { body: { id, message, trigger, messageId } };
  },
  // Without `replay`, a reply that ended just after the history was read would stay cut short.
  prepareReconnectToStreamRequest: () => ({ api: `${chatUrl}/stream?replay=true` }),
});

const readHistory = async (): Promise<Message[]> => (await request(chatUrl)).json();

/** `fetch` fails with a TypeError when its connection breaks. */
export const isDisconnect = (error: unknown): boolean => error instanceof TypeError;

/** Gives `show` the chat, and a new one after each broken connection. */
export async function openChat(show: (chat: Chat<Message>) => void): Promise<void> {
  const chat: Chat<Message> = new Chat({
    id,
    transport,
    messages: await readHistory(),
    async onError(error) {
      // An old chat may add the replayed text to what it has, so a new one takes its place.
      if (isDisconnect(error)) await pause().then(() => openChat(show));
      // A regenerate or an edit drops messages before it asks. After a refusal they still stand.
      else if (error instanceof RequestError) chat.messages = await readHistory();
    },
  });
  show(chat);
}

/** The SDK's own `stop` only disconnects, and the turn would go on. This ends the turn, and so its stream. */
export const cancelTurn = () => createClient({ url: "/agent" }).session(id).cancel();

export const listFiles = async (): Promise<string[]> => (await request("/files")).json();
