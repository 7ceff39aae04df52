import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, toJson } from "../../protocol/json.ts";
import type { Projection, ShownMessage, ShownResult } from "../../store/projection.ts";
import type { ModelReply, Part } from "../../store/session-entries.ts";
import { noUsage } from "../../store/session-fold.ts";
import type { Model, Question } from "./model.ts";

/** A string is an answer that ends the turn. */
export type ScriptedReply = string | { text?: string; calls?: { name: string; args?: object }[] };

/** What a live model would be shown. */
export interface ScriptView {
  session: string;
  /** Which prompt of the session this is, from 0. */
  turn: number;
  /** Which reply of this turn is wanted, from 0. */
  round: number;
  prompt: string;
  /** Of the calls in the previous reply, in order. Empty in round 0. */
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

export function scriptedModel(script: unknown): Model {
  if (!Array.isArray(script) && typeof script !== "function") {
    throw new LogosError("bad_config", "A script's default export must be an array or a function.");
  }
  return {
    maxRetries: 0,
    async reply(question) {
      try {
        const reply = toReply(await nextReply(script as Script, question));
        for (const part of reply.parts) if (part.type === "text") question.onText(part.text);
        return reply;
      } catch (error) {
        throw new LogosError("model_failed", `The scripted model failed: ${messageOf(error)}`);
      }
    },
  };
}

async function nextReply(script: Script, { session, projection }: Question): Promise<unknown> {
  if (typeof script === "function") return script(viewOf(session, projection));
  const given = projection.counts.assistant;
  if (given < script.length) return script[given];
  throw new Error(`this session has used all ${script.length} of its replies.`);
}

function viewOf(session: string, { messages, context, counts }: Projection): ScriptView {
  const start = messages.findLastIndex(({ role }) => role === "user");
  const prompt = messages[start];
  const last = messages.at(-1);
  return {
    session,
    turn: counts.user - 1,
    round: (messages.length - 1 - start) / 2,
    prompt: prompt?.role === "user" ? prompt.text : "",
    results: last?.role === "tool" ? last.results : [],
    tools: context?.tools.map(({ name }) => name) ?? [],
    messages,
  };
}

function toReply(scripted: unknown): ModelReply {
  const given = typeof scripted === "string" ? { text: scripted } : scripted;
  const { text = "", calls = [] } = isObject(given) ? given : { text: null };
  const named = Array.isArray(calls) && calls.every((call) => typeof call?.name === "string");
  if (typeof text !== "string" || !named) {
    throw new Error("a reply must be a string, or { text, calls: [{ name, args }] }.");
  }
  const parts: Part[] = text ? [{ type: "text", text }] : [];
  for (const { name, args = {} } of calls) {
    parts.push({ type: "call", id: "", name, args: toJson(args, `The input of ${name}`) });
  }
  return {
    parts,
    finish: calls.length > 0 ? "calls" : "stop",
    usage: noUsage(),
    origin: "scripted",
  };
}
