// Describes Logos's operations in OpenTelemetry's conventions for generative AI.

import type { OpenCall } from "../../store/session/calls/calls.ts";
import type { ModelReply } from "../../store/session/entries.ts";
import { optionalCounts } from "../../store/session/usage.ts";
import { providerName } from "./provider-name.ts";
import { type Attributes, addTo, type Description, type Span } from "./span.ts";

export type ModelAddress = { provider: string; model?: string; host?: string; port?: number };

/** The models' addresses by their names in the config, with its `model` under "". */
export type ModelAddresses = Record<string, ModelAddress>;

const usageAttributes = {
  cachedInputTokens: "gen_ai.usage.cache_read.input_tokens",
  cacheWriteTokens: "gen_ai.usage.cache_creation.input_tokens",
  reasoningTokens: "gen_ai.usage.reasoning.output_tokens",
};
const httpProviders = new Set(["openai-compatible", "anthropic", "openai", "google"]);

const finishReasons: Record<ModelReply["finish"], string> = {
  stop: "stop",
  calls: "tool_call",
  length: "length",
  filtered: "content_filter",
  other: "other",
};

export function describeTurn(agent: string | undefined, models: ModelAddresses): Description {
  return operation("invoke_agent", agent, "internal", {
    "gen_ai.agent.name": agent,
    "gen_ai.provider.name": providerOf(models[""]),
    "logos.cold_switches": 0,
  });
}

/** `modelsId` is the id that the model gave a tool call which it asked for. */
export function describeCall(
  call: OpenCall,
  models: ModelAddresses,
  modelsId: string | undefined,
): Description {
  switch (call.type) {
    case "model.request":
      return describeChat(models[call.model ?? ""], {
        "gen_ai.request.stream": true,
        "logos.model": call.model,
        "logos.summary": call.summarise && true,
      });
    case "tool.call": {
      const route = "route" in call ? call.route : undefined;
      return operation("execute_tool", call.name, "internal", {
        "gen_ai.tool.name": call.name,
        "gen_ai.tool.type": "function",
        "gen_ai.tool.call.id": modelsId ?? call.call,
        "logos.tool.effect": route?.effect,
        "logos.tool.provider": route?.node,
      });
    }
    case "agent.call": {
      // The sub-agent's turn is the `invoke_agent`. A second would be counted as another run.
      const name = nameOf("delegate", call.agent?.at(-1) ?? call.named);
      return { name, kind: "internal", attributes: { "logos.sub_agent": call.session } };
    }
    case "undo.call":
      return { name: nameOf("undo", call.savepoint), kind: "internal", attributes: {} };
    case "actor.call":
      return { name: nameOf("actor", call.name), kind: "internal", attributes: {} };
  }
}

/**
 * Adds a reply to its spans. The model is taken from the reply, since a fallback may have answered.
 */
export function describeReply(
  chat: Span,
  turn: Span,
  { origin, finish, usage }: ModelReply,
  models: ModelAddresses,
): void {
  const address = addressOf(origin, models);
  Object.assign(chat, describeChat(address, chat.attributes));
  for (const span of [chat, turn]) {
    span.attributes["gen_ai.provider.name"] = providerOf(address);
    span.attributes["gen_ai.response.finish_reasons"] = [finishReasons[finish]];
    addTo(span, "gen_ai.usage.input_tokens", usage.inputTokens);
    addTo(span, "gen_ai.usage.output_tokens", usage.outputTokens);
    for (const key of optionalCounts) if (usage[key]) addTo(span, usageAttributes[key], usage[key]);
  }
}

function describeChat(address: ModelAddress | undefined, more: Attributes): Description {
  return operation("chat", address?.model, "client", {
    ...more,
    "gen_ai.provider.name": providerOf(address),
    "gen_ai.request.model": address?.model,
    "server.address": address?.host,
    "server.port": address?.port,
  });
}

/** Parses a reply's origin: a provider, a host if that provider is on HTTP, and then a model. */
function addressOf(origin: string, models: ModelAddresses): ModelAddress {
  const [provider = "", ...rest] = origin.split(" ");
  const host = httpProviders.has(provider) && rest.length > 1 ? rest.shift() : undefined;
  const model = rest.join(" ") || undefined;
  const known = Object.values(models).find((each) => each.host === host && each.model === model);
  return { provider, host, model, port: known?.port };
}

function providerOf({ provider, host }: ModelAddress = { provider: "unknown" }): string {
  return providerName(provider, host);
}

function operation(
  name: string,
  subject: string | undefined,
  kind: Span["kind"],
  attributes: Attributes,
): Description {
  return {
    name: nameOf(name, subject),
    kind,
    attributes: { ...attributes, "gen_ai.operation.name": name },
  };
}

function nameOf(operation: string, subject: string | undefined): string {
  return subject ? `${operation} ${subject}` : operation;
}
