// A model that replies from a user's script and calls no provider, for tests and demos.
import { setTimeout as sleep } from "node:timers/promises";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, type JsonObject, toJson } from "../../protocol/json.ts";
import type { ShownMessage } from "../../store/session/conversation/projection.ts";
import type { ShownResult } from "../../store/session/conversation/tool-result-view.ts";
import type { ModelReply, Part } from "../../store/session/entries.ts";
import { noUsage, type Usage } from "../../store/session/usage.ts";
import type { Model, View } from "./model.ts";

/** A string is an answer that ends the turn. */
export type ScriptedReply =
  | string
  | { text?: string; reasoning?: string; calls?: { name: string; args?: object }[]; usage?: Usage };

/** What a live model would be shown. */
export interface ScriptView {
  session: string;
  /** The model's name in the config's `models`, or "" if the step named none. */
  model: string;
  system: string;
  /** The JSON Schema that the reply must fit, if the step has one. */
  schema?: JsonObject;
  /** Which prompt of the session this is, from 0. */
  turn: number;
  /** Which reply of this turn is wanted, from 0. */
  round: number;
  prompt: string;
  /** The results of the calls in the previous reply, in order. The list is empty in round 0. */
  results: ShownResult[];
  tools: string[];
  messages: readonly ShownMessage[];
}

/**
 * A stand-in for a model: the session's replies in order, or a function that gives the next one.
 * The function must depend on its view alone, since its process can be replaced at any time.
 */
export type Script =
  ScriptedReply[] | ((view: ScriptView) => ScriptedReply | Promise<ScriptedReply>);

export function scriptedModel(script: unknown, wordMs?: number): Model {
  if (!Array.isArray(script) && typeof script !== "function") {
    throw new LogosError("bad_config", "A script's default export must be an array or a function.");
  }
  return {
    maxRetries: 0,
    async reply(request) {
      try {
        const reply = toReply(await nextReply(script as Script, request));
        for (const part of reply.parts) {
          if (part.type === "call") continue;
          for (const piece of wordMs ? part.text.split(/(?<=\s)(?=\S)/) : [part.text]) {
            if (wordMs) await sleep(wordMs, undefined, { signal: request.signal });
            request.onText(piece, part.type);
          }
        }
        return reply;
      } catch (error) {
        throw new LogosError("model_failed", `The scripted model failed: ${messageOf(error)}`);
      }
    },
  };
}

async function nextReply(script: Script, view: View): Promise<unknown> {
  if (view.summarises) return "(A scripted model writes no summary.)";
  if (typeof script === "function") return script(scriptViewOf(view));
  if (view.nth < script.length) return script[view.nth];
  throw new Error(`this session has used all ${script.length} of its replies.`);
}

function scriptViewOf({
  session,
  model,
  turn,
  round,
  prompt,
  messages,
  context,
}: View): ScriptView {
  const { system, schema, tools } = context;
  const last = messages.at(-1);
  const results = last?.role === "tool" ? last.results : [];
  const names = tools.map(({ name }) => name);
  return { session, model, system, schema, turn, round, prompt, results, tools: names, messages };
}

function toReply(scripted: unknown): ModelReply {
  const given = typeof scripted === "string" ? { text: scripted } : scripted;
  const {
    text = "",
    reasoning,
    calls = [],
    usage,
  } = isObject(given) ? given : { text: null, reasoning: "", calls: [], usage: {} };
  const named = Array.isArray(calls) && calls.every((call) => typeof call?.name === "string");
  if (typeof text !== "string" || !named) {
    throw new Error("a reply must be a string, or { text, calls: [{ name, args }] }.");
  }
  const counted = { ...noUsage(), ...(usage as Usage) };
  if (!Object.values(counted).every(Number.isSafeInteger))
    throw new Error('"usage" must be { inputTokens, outputTokens }.');
  const parts: Part[] = text ? [{ type: "text", text }] : [];
  if (reasoning) parts.unshift({ type: "reasoning", text: String(reasoning) });
  for (const { name, args = {} } of calls) {
    parts.push({ type: "call", id: "", name, args: toJson(args, `The input of ${name}`) });
  }
  return {
    parts,
    finish: calls.length > 0 ? "calls" : "stop",
    usage: counted,
    origin: "scripted",
  };
}
