import { type Failure, LogosError } from "../../protocol/errors.ts";
import type { TokenCount } from "../../store/session/calls/calls.ts";
import type { ShownMessage } from "../../store/session/conversation/projection.ts";
import type { ModelContext, ModelReply } from "../../store/session/entries.ts";
import type { Prices } from "../../store/session/usage.ts";

/**
 * The arguments of a call to the model node, which name a position and do not carry the history.
 * `recent` is the last entries as JSON. If they follow on from its cache, the node need not read.
 * `maySearch` says that the harness would replace a list of tools that is refused with a tool search.
 */
export type ModelArgs = { session: string; position: number; recent?: string; maySearch?: true };

export type ModelProgress =
  /** The reply's text, or its reasoning, from `offset` on. A new `attempt` starts the reply again. */
  | { attempt: string; offset: number; text: string; reasoning?: true }
  | { retry: { reason: string; delayMs: number } };

/** A sign that the conversation no longer fits a window of about `tokens`, though a reply came. */
export type Overflow = { tokens: number; reason: string };

export type CheckedReply = ModelReply & { overflow?: Overflow };

/**
 * What a provider's refusal says about its cause. `content` is an objection to what the messages say.
 * `serverError` is a failure that came back at every retry, which is how some servers refuse a size.
 */
export type RefusalCause = "content" | "unknown" | "serverError";

/** The result of a call to the model node. */
export type ModelAnswer =
  | CheckedReply
  | { refused: Failure; cause: RefusalCause }
  | { refused: Failure; cause: "tools"; maxTools: number };

/** All that one model call is shown, and where in its session it is made. */
export interface View {
  session: string;
  /** The model's name in the config's `models`, or "" for the default model. */
  model: string;
  context: ModelContext;
  messages: readonly ShownMessage[];
  /** The last message from the user. */
  prompt: string;
  /**
   * Whether the model is asked to summarise the conversation, which the only message then holds.
   */
  summarises: boolean;
  /** Whether the call has no history, so that no later request repeats its message. */
  aside?: boolean;
  /** What a provider counted for an earlier request, to which this one only adds messages. */
  baseline?: TokenCount;
  /** Counted from 0: the session's prompt, the reply to that prompt, and the session's reply. */
  turn: number;
  round: number;
  nth: number;
}

export interface ReplyRequest extends View {
  signal: AbortSignal;
  onText(text: string, type?: "text" | "reasoning"): void;
  /** Called when the request is made again at once, which voids any text that came so far. */
  onRestart(reason: string): void;
}

/** Turns a view of a session into a reply. A model remembers nothing about a session. */
export interface Model {
  maxRetries: number;
  maxOutputTokens?: number;
  /** The name of the model to ask when this one fails. */
  fallback?: string;
  prices?: Prices;
  /** Makes one attempt, which resolves only with a reply that was received whole. */
  reply(asked: ReplyRequest): Promise<CheckedReply>;
}

/** An attempt failed in a way that the next one might not. */
export class Retryable extends Error {
  /** How long the server asked us to wait. */
  readonly afterMs: number | undefined;

  constructor(message: string, afterMs?: number) {
    super(message);
    this.afterMs = afterMs;
  }
}

/** The server took the request and then failed, without saying that it is busy. */
export class ServerError extends Retryable {}

/** A provider refused a request for a reason that may lie in the conversation. */
export class Refusal extends LogosError {
  readonly objectsToContent: boolean;

  constructor(message: string, objectsToContent: boolean) {
    super("model_failed", message);
    this.objectsToContent = objectsToContent;
  }
}

/** A provider has refused, or is known to refuse, a request that offers over `maxTools` tools. */
export class TooManyTools extends LogosError {
  readonly maxTools: number;

  constructor(message: string, maxTools: number) {
    super("model_failed", message);
    this.maxTools = maxTools;
  }
}
