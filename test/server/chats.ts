import * as six from "ai";
import * as seven from "ai-sdk-7";
import { keyOf } from "./shop.ts";

export const sdks = [
  ["6", six],
  ["7", seven],
];

/** Returns the SDK's own chat, which `useChat` wraps, with its state in a plain object. */
export function openChat(sdk, server, caller, id, { messages = [], body = undefined } = {}) {
  const state = {
    status: "ready",
    error: undefined,
    messages,
    pushMessage: (message) => state.messages.push(message),
    popMessage: () => state.messages.pop(),
    replaceMessage: (at, message) => state.messages.splice(at, 1, message),
    snapshot: (value) => structuredClone(value),
  };
  const headers = { authorization: `Bearer ${keyOf(caller)}` };
  const transport = new sdk.DefaultChatTransport({
    api: `${server.url}/v1/ui/chat`,
    headers,
    body,
  });
  const sendAutomaticallyWhen = sdk.lastAssistantMessageIsCompleteWithApprovalResponses;
  return new (class extends sdk.AbstractChat {})({ id, state, transport, sendAutomaticallyWhen });
}

/** Returns a line for each part of a message that a page would show. */
export function shown(message) {
  return (message?.parts ?? [])
    .filter(({ type }) => type !== "step-start")
    .map(({ type, text, state, filename, providerMetadata }) => {
      const mark = providerMetadata?.logos?.discarded ? " (discarded)" : "";
      return type === "text" ? text + mark : `${type}: ${text ?? filename ?? state}${mark}`;
    });
}
