// Makes the last changes to the JSON body that the SDK has built for an HTTP provider. The config's
// `options` go in here as they were written, so the provider judges them and the SDK drops none.
import { isObject, type Json, type JsonObject } from "../../../protocol/json.ts";
import { AdjustmentNeeded } from "./adjustments.ts";

export interface BodyChanges {
  /** Fields of our own, which `options` may override. */
  fields?: JsonObject;
  options?: JsonObject;
  /** OpenAI's reasoning models refuse `max_tokens`, which is the only name that others know. */
  renameOutputLimit?: boolean;
  dropStreamOptions?: boolean;
}

export function finishBody(built: JsonObject, changes: BodyChanges): JsonObject {
  const { fields = {}, options = {}, renameOutputLimit, dropStreamOptions } = changes;
  const body = merged(built, fields);
  if (dropStreamOptions) delete body.stream_options;
  if (renameOutputLimit && body.max_tokens !== undefined) {
    body.max_completion_tokens = body.max_tokens;
    delete body.max_tokens;
  }
  // For some schemas the SDK forces a call to a tool of its own, not knowing that thinking is on.
  if (typeOf(options.thinking) === "enabled" && /^(any|tool)$/.test(`${typeOf(built.tool_choice)}`))
    throw new AdjustmentNeeded("replySchema");
  // Further choices would be paid for, and their calls could not be told from the reply's own.
  const { n: _, ...finished } = merged(body, options);
  return finished;
}

/** The most tokens that a body lets the model write, if it says. */
export function outputLimitOf(body: JsonObject): number | undefined {
  const gemini = isObject(body.generationConfig)
    ? body.generationConfig.maxOutputTokens
    : undefined;
  const limit = body.max_completion_tokens ?? body.max_tokens ?? body.max_output_tokens ?? gemini;
  return typeof limit === "number" && limit > 0 ? limit : undefined;
}

/**
 * An object in `options` adds to the one that the SDK made, so `output_config.effort` does not erase
 * `output_config.format`. An object with a `type` is one of several alternatives, and replaces it.
 */
function merged(base: JsonObject, options: JsonObject): JsonObject {
  const fields = Object.entries(options).map(([key, option]) => {
    const own = base[key];
    const adds = isObject(own) && isObject(option) && !("type" in option);
    return [key, adds ? merged(own, option) : option];
  });
  return { ...base, ...Object.fromEntries(fields) };
}

function typeOf(value: Json | undefined): Json | undefined {
  return isObject(value) ? value.type : undefined;
}
