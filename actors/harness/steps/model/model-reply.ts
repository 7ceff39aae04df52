import { messageOf } from "../../../../protocol/errors.ts";
import { type Json, toJson } from "../../../../protocol/json.ts";
import type { Outcome } from "../../../../protocol/messages.ts";
import type { Catalog } from "../../../../protocol/routing/catalog.ts";
import { parseExactJson } from "../../../../protocol/text/json-text.ts";
import { askedKey } from "../../../../store/session/conversation/projection.ts";
import {
  callsOf,
  type ModelCallOptions,
  type ModelContext,
  type ModelReply,
  type ModelRequest,
  type Part,
  textOf,
} from "../../../../store/session/entries.ts";
import type { Entry } from "../../../../store/stream/transcript.ts";
import type { Schema } from "../../../input-schema/compile.ts";
import type { ModelOutput } from "../../agent/steps.ts";
import { readSearchCall } from "../../tool-search/offer.ts";

/** Reads a call that a tool search led to, and marks one as invalid if the step listed other tools. */
export function checkedPart(
  part: Part,
  { confined }: ModelCallOptions,
  { tools, search }: ModelContext,
  catalog: Catalog,
): Part {
  if (part.type !== "call") return part;
  const call = search ? readSearchCall(part, search, catalog) : part;
  if (!confined || call.search || (search && call.flaw)) return call;
  const allowed = search?.among ?? tools.map(({ name }) => name);
  if (allowed.includes(call.name)) return call;
  const advice = search ? "Search for another." : `The tools are: ${allowed.join(", ") || "none"}.`;
  return { ...call, flaw: `That tool cannot be used here. ${advice}` };
}

export function outputOf({ parts, finish }: ModelReply, { aside, seq }: Entry<ModelRequest>): Json {
  const calls = callsOf(parts).flatMap(({ name, args, flaw }, i) =>
    aside && flaw ? [] : [{ name, args, asked: aside ? undefined : askedKey(seq, i) }],
  );
  const output: ModelOutput = { text: textOf(parts), calls, finish };
  return toJson(output, "The model's reply");
}

export async function parseStructured(text: string, schema: Schema): Promise<Outcome> {
  try {
    const [, json = text] = /^\s*```\w*\s*\n(.*)```\s*$/s.exec(text) ?? [];
    const what = "The model's reply";
    return { result: toJson(await schema.parse(parseExactJson(json, what)), what) };
  } catch (error) {
    const prefix = error instanceof SyntaxError ? "The model's reply is not JSON: " : "";
    return { error: { code: "invalid_output", message: prefix + messageOf(error) } };
  }
}
