import type { JsonObject } from "../../protocol/json.ts";

export type RawCall = { id: string; name: string; input: string; extra?: JsonObject };

export interface CallDelta {
  index?: number | null;
  id?: string | null;
  function?: { name?: string | null; arguments?: string | null } | null;
  extra_content?: { google?: { thought_signature?: string } } | null;
}

/**
 * Assembles the tool calls of an OpenAI-style stream. The SDK's own assembler joins two calls to
 * one tool that share an index, and drops fragments that it cannot place: both would run a call
 * with arguments that the model did not give it.
 */
export class CallDeltas {
  readonly calls: RawCall[] = [];
  readonly #atIndex = new Map<number | undefined, RawCall>();

  add(delta: CallDelta): void {
    const index = delta.index ?? undefined;
    const piece = {
      id: delta.id ?? "",
      name: delta.function?.name ?? "",
      input: delta.function?.arguments ?? "",
    };
    const latest =
      this.#atIndex.get(index) ?? (index === undefined ? this.calls.at(-1) : undefined);
    const named = piece.id && !piece.name && this.calls.findLast(({ id }) => id === piece.id);
    let call = latest?.id === piece.id ? latest : named || latest;
    if (!call || beginsAnother(piece, call)) {
      call = { id: "", name: "", input: "" };
      this.calls.push(call);
    }
    this.#atIndex.set(index, call);
    call.id ||= piece.id;
    call.name ||= piece.name;
    call.input += piece.input;
    const thoughtSignature = delta.extra_content?.google?.thought_signature;
    if (thoughtSignature) call.extra = { google: { thoughtSignature } };
  }
}

function beginsAnother(piece: RawCall, call: RawCall): boolean {
  if (!piece.name || !call.name) return false;
  if (piece.name !== call.name) return true;
  if (piece.id && call.id && piece.id !== call.id) return true;
  // Some servers repeat the name in every fragment, so the name alone starts nothing.
  return piece.input.trimStart().startsWith("{") && isJson(call.input);
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}
