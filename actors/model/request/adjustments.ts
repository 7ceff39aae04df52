// An adjustment is a change to a request that avoids one kind of refusal. No table of models could
// say beforehand which are needed, so `SdkModel` makes one when a refusal asks for it, and sends the
// request again. Without that, the same refusal would end every later turn of the session.

interface Rule {
  /**
   * How long the adjustment is kept once it has worked. With `session` it is stored in the reply's
   * note, under its name here. With `model` it lasts until the model node restarts.
   */
  scope: "request" | "session" | "model";
  /** Completes the sentence "Asking again …". */
  remedy: string;
}

const rules = {
  reasoning: { scope: "session", remedy: "without its earlier reasoning" },
  images: { scope: "session", remedy: "without the images so far" },
  turns: { scope: "session", remedy: "with the user and the model speaking in turn" },
  temperature: { scope: "model", remedy: 'without "temperature"' },
  outputLimitName: { scope: "model", remedy: 'with "max_completion_tokens"' },
  streamOptions: { scope: "model", remedy: 'without "stream_options"' },
  shortDescriptions: { scope: "model", remedy: "with shorter descriptions of the tools" },
  signatures: { scope: "model", remedy: "with a placeholder for each missing signature" },
  routedSignatures: { scope: "model", remedy: "with the placeholders in OpenRouter's form" },
  blankReasoning: { scope: "model", remedy: "with blank reasoning where a reply had none" },
  plainReasoning: { scope: "model", remedy: "without a request for encrypted reasoning" },
  uncached: { scope: "model", remedy: "without a request for prompt caching" },
  replySchema: { scope: "request", remedy: "with the reply's schema in the system text only" },
  thinking: { scope: "request", remedy: "without thinking" },
} satisfies Record<string, Rule>;

export type Adjustment = keyof typeof rules;
export const allAdjustments = Object.keys(rules) as Adjustment[];

/** Thrown before a request is sent, if it is certain that the provider would refuse it. */
export class AdjustmentNeeded extends Error {
  readonly adjustment: Adjustment;

  constructor(adjustment: Adjustment) {
    super(`The request must be made ${rules[adjustment].remedy}.`);
    this.adjustment = adjustment;
  }
}

export function adjustmentsOfScope(scope: Rule["scope"]): Adjustment[] {
  return allAdjustments.filter((name) => rules[name].scope === scope);
}

export function remedyOf(adjustments: Adjustment[]): string {
  return `Asking again ${adjustments.map((name) => rules[name].remedy).join(", and ")}.`;
}
