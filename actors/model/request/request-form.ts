// The form that a request to one model takes, and how it changes after a refusal. `SdkModel` starts
// from the form that last worked, and asks `nextForm` for another until one is accepted.

import { isDeepStrictEqual } from "node:util";
import type { LanguageModelV3CallOptions } from "@ai-sdk/provider";
import { mendSchema } from "../../input-schema/for-models/mend.ts";
import { adjustmentsFor } from "../dialects.ts";
import type { View } from "../model.ts";
import { type Adjustment, adjustmentsOfScope, remedyOf } from "./adjustments.ts";
import { apiForms, type HttpApi, type SdkRequest } from "./api-forms.ts";
import type { BodyChanges } from "./body.ts";
import { withCaching } from "./caching.ts";
import { type Demotions, OfferedTools } from "./offered-tools.ts";
import { toPrompt } from "./prompt.ts";

export interface RequestForm {
  adjustments: ReadonlySet<Adjustment>;
  demotions: Demotions;
}

export interface RequestSettings extends Pick<BodyChanges, "options"> {
  provider: HttpApi | "module";
  origin: string;
  maxOutputTokens?: number;
  temperature?: number;
  images: boolean;
  pdfs?: boolean;
  schemas: boolean;
  promptCaching?: boolean;
}

type FormChange = { form: RequestForm; remedy: string };

export function buildRequest(view: View, settings: RequestSettings, form: RequestForm): SdkRequest {
  const { provider, origin, images, maxOutputTokens, temperature, schemas, options } = settings;
  const { pdfs = provider !== "module" && provider !== "openai-compatible", promptCaching = true } =
    settings;
  const { adjustments, demotions } = form;
  const { schema } = view.context;
  const tools = OfferedTools.of(view.context.tools);
  const sendsSchema = schemas && schema && !adjustments.has("replySchema");
  const { prompt, seen } = toPrompt(view, {
    origin,
    images,
    pdfs,
    promptCaching,
    tools,
    adjustments,
  });
  const call: LanguageModelV3CallOptions = {
    prompt,
    tools: tools.toSdkTools(demotions, adjustments.has("shortDescriptions")),
    responseFormat: sendsSchema ? { type: "json", schema: mendSchema(schema) } : undefined,
    maxOutputTokens,
    temperature: adjustments.has("temperature") ? undefined : temperature,
  };
  const request = apiForms[provider]({ call, options, adjustments });
  const caches = promptCaching && !adjustments.has("uncached");
  return caches ? withCaching(request, view, { ...settings, seen }) : request;
}

export function adjusted(form: RequestForm, ...more: Adjustment[]): RequestForm {
  return { ...form, adjustments: new Set([...form.adjustments, ...more]) };
}

/**
 * The form to try after a refusal in these `words`, or undefined if none would change the request.
 * With `guess`, a refusal that names no cause is answered by the plainest form of the history.
 */
export function nextForm(
  view: View,
  settings: RequestSettings,
  form: RequestForm,
  { words, guess }: { words: string; guess: boolean },
): FormChange | undefined {
  const refused = buildRequest(view, settings, form);
  const changesRequest = (adjustment: Adjustment): boolean =>
    !isDeepStrictEqual(buildRequest(view, settings, adjusted(form, adjustment)), refused);
  const changeTo = (adjustments: Adjustment[]): FormChange | undefined =>
    adjustments.length > 0
      ? { form: adjusted(form, ...adjustments), remedy: remedyOf(adjustments) }
      : undefined;
  return (
    changeTo(adjustmentsFor(words).filter(changesRequest).slice(0, 1)) ??
    demoteBlamedTools(view, form, words) ??
    changeTo(guess ? adjustmentsOfScope("session").filter(changesRequest) : [])
  );
}

function demoteBlamedTools(view: View, form: RequestForm, words: string): FormChange | undefined {
  const blamed = OfferedTools.of(view.context.tools).blamedBy(words, form.demotions);
  const [first] = blamed;
  if (!first) return undefined;
  const demotion = form.demotions.has(first.key) ? "leftOut" : "loosened";
  const demotions = new Map(form.demotions);
  for (const { key } of blamed) demotions.set(key, demotion);
  const which = blamed.length > 1 ? "each tool" : first.ownName;
  const remedy =
    demotion === "leftOut"
      ? `Asking again without the tool ${which}.`
      : `Asking again with the schema of ${which} in its description.`;
  return { form: { ...form, demotions }, remedy };
}
