// Asks for prompt caching, where a provider needs to be asked. A cache holds the start of a request,
// so it works only because each request of a session extends the one before. Nothing that changes
// from call to call, such as the time, may be put before a request's newest message.
import type { LanguageModelV3Message, SharedV3ProviderOptions } from "@ai-sdk/provider";
import { isObject, type JsonObject } from "../../../protocol/json.ts";
import { digestOf } from "../../../store/session/conversation/context.ts";
import { allKnown } from "../dialects.ts";
import type { View } from "../model.ts";
import type { HttpApi, SdkRequest } from "./api-forms.ts";

interface Recipient {
  provider: HttpApi | "module";
  origin: string;
  options?: JsonObject;
  /** How many of the request's messages were in the last one that this model answered. */
  seen: number;
}

export function withCaching(request: SdkRequest, view: View, recipient: Recipient): SdkRequest {
  const { provider, origin, options = {}, seen } = recipient;
  // Writing to a cache costs extra, and no later request begins as the one for a summary does.
  if (view.summarises || asksForCaching(options)) return request;
  const withFields = (fields: JsonObject): SdkRequest => ({
    call: request.call,
    body: { ...request.body, fields: { ...request.body.fields, ...fields } },
  });
  switch (provider) {
    case "anthropic":
    case "module":
      return withBreakpoints(
        request,
        view.aside ? [] : [seen - 1, request.call.prompt.length - 1],
        breakpointFor(origin),
      );
    case "openai":
      // The key sends a session's requests to one cache. It is a digest, since an id may name a user.
      return withFields({ prompt_cache_key: digestOf(view.session) });
    case "openai-compatible": {
      const known = allKnown("caching").find((each) => each.for.test(origin));
      return known ? withFields(known.fields) : request;
    }
    case "google":
      return request;
  }
}

/** A config's own setting is left to work alone, since Anthropic refuses some mixes of lifetimes. */
function asksForCaching({ cache_control, anthropic }: JsonObject): boolean {
  return cache_control !== undefined || (isObject(anthropic) && "cacheControl" in anthropic);
}

/** A package of the SDK ignores the options that are under another's name. */
function breakpointFor(origin: string): SharedV3ProviderOptions {
  const anthropic = { cacheControl: { type: "ephemeral" } };
  const bedrock = { cachePoint: { type: "default" } };
  return /bedrock.*claude/i.test(origin) ? { anthropic, bedrock } : { anthropic };
}

/**
 * Marks the end of the tools and the system text, which sessions share, and the messages at `ends`:
 * the last of the previous request, and of this one. Anthropic looks only 20 blocks back from a mark
 * for something cached, and one round of parallel calls can be longer than that.
 */
function withBreakpoints(
  { call, body }: SdkRequest,
  ends: number[],
  breakpoint: SharedV3ProviderOptions,
): SdkRequest {
  const { prompt, tools = [] } = call;

  const isMarked = ({ role }: LanguageModelV3Message, i: number): boolean =>
    role === "system" || ends.includes(i);
  const marked = <Part extends object>(part: Part): Part => ({
    ...part,
    providerOptions: breakpoint,
  });
  const markedTool = prompt[0]?.role === "system" ? undefined : tools.at(-1);
  return {
    call: {
      ...call,
      prompt: prompt.map((message, i) => (isMarked(message, i) ? marked(message) : message)),
      tools: tools.map((tool) => (tool === markedTool ? marked(tool) : tool)),
    },
    body,
  };
}
