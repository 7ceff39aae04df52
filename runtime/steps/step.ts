// The steps that a drill or a simulation plays on a session, and the check of a user's list of them.
// A property saves its failures in this same form.

import { dirname, relative, resolve } from "node:path";
import { z } from "zod";
import type { ScriptedReply } from "../../actors/model/scripted.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, type Json, type JsonObject } from "../../protocol/json.ts";
import { parseExactJson } from "../../protocol/text/json-text.ts";
import type { SessionOptions } from "../api/types.ts";
import { plainTextOf, readJsonFile } from "../config/json-file.ts";

/** A step is one thing that is done to a session. It begins once the session can go no further by itself. */
export type Step =
  /** Creates the session, as `createSession` does. Only the first step can be one of these. */
  | { session: Omit<SessionOptions, "id"> }
  /** `files` are paths. A prompt that is to `steer` the running turn comes after a `wait`. */
  | { prompt: string; files?: string[]; steer?: boolean }
  | { send: string | { type: string; [field: string]: unknown } }
  /** Decides every call that waits for approval, or only those of the named tool. `args` replace its own. */
  | { approve: true | string; args?: JsonObject }
  | { deny: true | string }
  /** Says whether each call that waits to be settled took place, or only those of the named tool. */
  | { settle: true | string; happened: boolean; result?: Json }
  | { cancel: true }
  | { undo: true }
  /** Rewinds this many turns, by force. */
  | { rewind: number }
  /** Loads a plugin again, or replaces it or the agent with the file at `path`. */
  | { swap: string | { plugin: string; path: string } | { agent: string } }
  /** Fires the next timer now, or the next with this name or delay. */
  | { ring: true | string }
  /** Makes the next step begin as soon as this state is entered, or this tool is called, `times` times. */
  | { wait: string; times?: number }
  /** A fault as `--kill` takes it, for the steps that follow. With no point, it is made at once. */
  | { kill: string }
  /** The model's replies to a prompt, in order. With any such step, the config's models are not asked. */
  | { to: string; replies: ScriptedReply[] };

const maxSteps = 1000;

const text = z.string().refine((value) => value.trim() !== "", "it is empty");
const oneOrAll = z.union([z.literal(true), text], "expected true or a name");
const call = z.strictObject({ name: text, args: z.looseObject({}).optional() });
const reply = z.union([
  z.string(),
  z.looseObject({ text: z.string().optional(), calls: z.array(call).optional() }),
]);
const fieldsOf = {
  prompt: { prompt: text, files: z.array(text).optional(), steer: z.boolean().optional() },
  send: {
    send: z.union([text, z.looseObject({ type: text })], 'expected a type, or { "type": … }'),
  },
  approve: { approve: oneOrAll, args: z.looseObject({}).optional() },
  deny: { deny: oneOrAll },
  settle: {
    settle: oneOrAll,
    happened: z.boolean("expected true or false"),
    result: z.unknown().optional(),
  },
  cancel: { cancel: z.literal(true) },
  undo: { undo: z.literal(true) },
  rewind: { rewind: z.int().min(1) },
  swap: {
    swap: z.union(
      [text, z.strictObject({ plugin: text, path: text }), z.strictObject({ agent: text })],
      'expected a plugin\'s name, { "plugin", "path" } or { "agent" }',
    ),
  },
  ring: { ring: oneOrAll },
  wait: { wait: text, times: z.int().min(1).optional() },
  kill: { kill: text },
  session: {
    session: z.strictObject({
      agent: text.optional(),
      owner: text.optional(),
      metadata: z.looseObject({}).optional(),
      tools: z.array(text).optional(),
      system: z.string().optional(),
      model: text.optional(),
    }),
  },
  replies: { to: z.string(), replies: z.array(reply) },
};
const schemas = Object.entries(fieldsOf).map(
  ([kind, fields]) => [kind, z.strictObject(fields)] as const,
);

/** Checks a list of steps, or the JSON file that has one. A step's paths are relative to that file. */
export function readSteps(given: unknown): Step[] {
  const isFile = typeof given === "string";
  const list = isFile ? parseFile(given) : given;
  if (!Array.isArray(list) || list.length === 0 || list.length > maxSteps) {
    const rule = `a list of 1 to ${maxSteps}, such as [{ "prompt": "Ship it" }, { "send": "approve" }]`;
    throw new LogosError("bad_usage", `The steps must be ${rule}.`);
  }
  const folder = isFile ? dirname(given) : ".";
  return list.map((step, i) => withPath(checkStep(step, i + 1), (path) => resolve(folder, path)));
}

function parseFile(file: string): unknown {
  const { root, text } = readJsonFile(file, "bad_usage");
  try {
    return parseExactJson(plainTextOf(root, text), "It");
  } catch (error) {
    throw new LogosError("bad_usage", `Cannot read the steps in ${file}: ${messageOf(error)}`);
  }
}

function checkStep(step: unknown, nth: number): Step {
  const [, schema] = schemas.find(([kind]) => isObject(step) && kind in step) ?? [];
  if (!schema) {
    const kinds = Object.keys(fieldsOf).join(", ");
    throw new LogosError("bad_usage", `Step ${nth} must be an object with one of ${kinds}.`);
  }
  if (nth > 1 && "session" in (step as object))
    throw new LogosError("bad_usage", `Step ${nth} is a "session", which must be the first step.`);
  if (isObject(step) && step.happened === false && step.result !== undefined)
    throw new LogosError(
      "bad_usage",
      `Step ${nth} is not valid: a call that did not happen has no result.`,
    );
  const [issue] = schema.safeParse(step).error?.issues ?? [];
  if (!issue) return step as Step;
  const where = issue.path.length > 0 ? `, in "${issue.path.join(".")}"` : "";
  const why = issue.message.replace("Invalid input: ", "");
  throw new LogosError("bad_usage", `Step ${nth} is not valid${where}: ${why}.`);
}

/** Makes a step's paths relative to `folder`, so that saved steps work in another checkout. */
export function relativeTo(folder: string, step: Step): Step {
  return withPath(step, (path) => relative(folder, path));
}

function withPath(step: Step, change: (path: string) => string): Step {
  if ("prompt" in step && step.files) return { ...step, files: step.files.map(change) };
  if (!("swap" in step) || typeof step.swap === "string") return step;
  const { swap } = step;
  if ("agent" in swap) return { swap: { agent: change(swap.agent) } };
  return { swap: { ...swap, path: change(swap.path) } };
}
