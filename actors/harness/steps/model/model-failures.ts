// Decides what a model step does when a call gives it nothing that it can use: ask again with less,
// skip a summary that was only a precaution, or fail. `ModelStep` records whatever is decided here.
import type { Failure } from "../../../../protocol/errors.ts";
import type { OpenModelCall, SessionCalls } from "../../../../store/session/calls/calls.ts";
import { type ModelRequest, textOf } from "../../../../store/session/entries.ts";
import type { CheckedReply, RefusalCause } from "../../../model/model.ts";
import { fullShare, planShortening, planSummary, sizeOf } from "./compaction.ts";

export type ModelFailure = { error: Failure } & (
  | { kind: "failed" }
  /** The provider said that the request is too long. */
  | { kind: "tooLong" }
  /** The reply's token counts suggest a window of about `tokens`, or of unknown size if that is 0. */
  | { kind: "overflow"; tokens: number }
  | { kind: "refused"; cause: RefusalCause }
  | { kind: "badSummary"; cutOff: boolean }
);

type Remedy =
  /** `guess` is true if nothing shows for certain that the request was too long. */
  | { type: "shrink"; room: number; guess: boolean }
  | { type: "skipSummary" }
  /** The list of tools is most of a request that is too long. */
  | { type: "searchTools" }
  | { type: "none" };

/** A refusal of unknown cause never shrinks a request below what the smallest real window holds. */
const smallestWindowBytes = 8000;
/** A list of this many tools is not replaced by a tool search, since one search may return as many. */
const fewTools = 10;

/** Returns what is wrong with a reply, if anything. Only a complete summary may replace history. */
export function failureIn(
  reply: CheckedReply,
  { summarise }: ModelRequest,
): ModelFailure | undefined {
  const { overflow, finish, parts } = reply;
  if (overflow) {
    const error: Failure = { code: "context_full", message: overflow.reason };
    return { kind: "overflow", tokens: overflow.tokens, error };
  }
  if (!summarise) return undefined;
  const bad = (message: string): ModelFailure => ({
    kind: "badSummary",
    cutOff: finish === "length",
    error: { code: "model_failed", message },
  });
  if (finish === "filtered") return bad("The provider stopped it.");
  if (finish === "length") return bad('It was cut off. Raise "maxOutputTokens".');
  if (finish !== "stop") return bad("It did not end normally.");
  if (!textOf(parts).trim()) return bad("The model wrote none.");
  return undefined;
}

export function remedyFor(
  failure: ModelFailure,
  request: ModelRequest,
  openCall: OpenModelCall,
  calls: SessionCalls,
): Remedy {
  const { projection } = calls;
  const { summarise, aside, prompt } = request;
  if (aside) return { type: "none" };
  const requestFits = summarise && sizeOf(projection, prompt) <= summarise.chars / fullShare;
  if (requestFits && failure.error.code === "model_failed") return { type: "skipSummary" };

  const guess = failure.kind === "refused" || (failure.kind === "overflow" && !summarise);
  const room = guess && request.reduced ? undefined : roomAfter(failure, request, openCall, calls);
  const gains = room && (planSummary(projection, room) ?? planShortening(projection, room));
  if (room && gains) return { type: "shrink", room, guess };
  const { tools, search } = openCall.context;
  const toolsFillIt =
    failure.kind === "tooLong" &&
    !summarise &&
    !search &&
    tools.length > fewTools &&
    JSON.stringify(tools).length > openCall.bytes / 2;
  return { type: toolsFillIt ? "searchTools" : "none" };
}

/** Returns a new estimate of the window in bytes, or undefined if a smaller request would not help. */
function roomAfter(
  failure: ModelFailure,
  { summarise }: ModelRequest,
  { bytes }: OpenModelCall,
  { bytesPerToken, answeredBytes, refusedTurns }: SessionCalls,
): number | undefined {
  const lessThanSent = (summarise?.chars ?? bytes) * fullShare;
  switch (failure.kind) {
    case "tooLong":
      return lessThanSent;
    // A shorter summary may fit. The lower bound limits what a model that never finishes can cost.
    case "badSummary":
      return failure.cutOff && lessThanSent > bytes / 4 ? lessThanSent : undefined;
    case "overflow":
      return Math.min(lessThanSent, failure.tokens * bytesPerToken || Infinity);
    case "refused": {
      // A server error more likely means an outage, so size is suspected only if an earlier turn
      // failed too.
      const mayBeSize =
        failure.cause === "serverError" ? refusedTurns > 0 : failure.cause === "unknown";
      if (!mayBeSize || (!summarise && bytes <= answeredBytes)) return undefined;
      // The request for a summary must be accepted, so it is kept within the last accepted size.
      const accepted = Math.max(answeredBytes / fullShare, smallestWindowBytes);
      return Math.min(lessThanSent, accepted) / 2 ** Math.min(refusedTurns, 3);
    }
    case "failed":
      return undefined;
  }
}
