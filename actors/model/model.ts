import type { Projection } from "../../store/projection.ts";
import type { ModelReply } from "../../store/session-entries.ts";

/** The model node is sent a position, not the history: it reads the transcript for itself. */
export type ModelArgs = { session: string; position: number };

export type ModelProgress =
  /** Text from `offset` on. A new `attempt` starts the reply again. */
  | { attempt: string; offset: number; text: string }
  | { retry: { reason: string; delayMs: number } };

export interface Question {
  session: string;
  projection: Projection;
  signal: AbortSignal;
  onText(text: string): void;
}

/** A stateless map from a projection to a reply. */
export interface Model {
  maxRetries: number;
  /** One attempt. It resolves only with a reply that was received whole. */
  reply(question: Question): Promise<ModelReply>;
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
