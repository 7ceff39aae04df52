// The schemas of the config's `model` and `models`, one for each provider, used by `schema.ts`.
import { z } from "zod";
import type { JsonObject } from "../../protocol/json.ts";
import { streamNamePattern, streamNameRule } from "../../protocol/names.ts";
import {
  type ConfigContext,
  count,
  env,
  expanded,
  milliseconds,
  pathIn,
  variable,
} from "./values.ts";

export const modelName = z
  .string()
  .regex(streamNamePattern, `it cannot name a model: ${streamNameRule}`);

const httpUrl = z
  .url({
    protocol: /^https?$/,
    abort: true,
    error: "expected a URL such as http://127.0.0.1:11434/v1",
  })
  .refine((url) => !/^[^/]*\/\/[^/]*@/.test(url), 'put the secret in "apiKeyEnv", not in the URL');

const contextTokens = count.min(500);

const price = z.number().min(0).max(1e9);
const prices = z.strictObject({
  input: price,
  output: price,
  /** The price of input that is read from the prompt cache. The default is `input`. */
  cachedInput: price.optional(),
  /** The price of input that is written to the prompt cache. The default is `input`. */
  cacheWrite: price.optional(),
});

const liveModelFields = {
  /** The variable that contains the API key. The default is no key. */
  apiKeyEnv: variable.optional(),
  /** The model's context window, in tokens. The default is 128,000. */
  contextTokens: contextTokens.default(128_000),
  /** The longest reply, in tokens. The default is the provider's. */
  maxOutputTokens: count.optional(),
  /** The sampling temperature. The default is the provider's. */
  temperature: z.number().min(0).optional(),
  /** Fields added to each request as they are. The default is none. */
  options: z
    .record(z.string(), z.unknown())
    .transform((value) => value as JsonObject)
    .optional(),
  /** How often a request that may succeed later is retried. The default is 5. */
  maxRetries: z.int().min(0).max(100).default(5),
  /**
   * How long a stream may be silent before it counts as broken, in milliseconds. The default is
   * 120,000.
   */
  idleTimeoutMs: milliseconds.default(120_000),
  /** Whether the model accepts images. The default is false. */
  images: z.boolean().default(false),
  /** Whether the model accepts PDFs. The default is true for "anthropic", "openai" and "google". */
  pdfs: z.boolean().optional(),
  /** Whether the server accepts a JSON Schema for a reply. The default is true. */
  schemas: z.boolean().default(true),
  /** Whether the provider is asked to cache prompts, if it must be asked. The default is true. */
  promptCaching: z.boolean().optional(),
  /** What a million tokens cost, in any one currency. Without them, `usage` has no `cost`. */
  prices: prices.optional(),
  /** Further finish reasons that mean that a reply ended normally. The default is none. */
  normalFinishReasons: z.array(z.string()).optional(),
  /** The name of the model to ask when this one has failed. The default is none. */
  fallback: modelName.optional(),
};

const tokens = z.int().min(0);
const scriptedCall = z.strictObject({ name: z.string(), args: z.looseObject({}).optional() });
const scriptedReply = z.union([
  z.string(),
  z.strictObject({
    text: z.string().optional(),
    reasoning: z.string().optional(),
    calls: z.array(scriptedCall).optional(),
    usage: z
      .strictObject({
        inputTokens: tokens,
        outputTokens: tokens,
        cachedInputTokens: tokens.optional(),
        cacheWriteTokens: tokens.optional(),
        reasoningTokens: tokens.optional(),
      })
      .optional(),
  }),
]);

export function modelIn(context: ConfigContext) {
  const [file, model] = [pathIn(context, "file"), expanded(context)];
  const baseUrl = expanded(context).pipe(httpUrl);
  return z.discriminatedUnion("provider", [
    z.strictObject({
      provider: z.literal("openai-compatible"),
      baseUrl,
      model,
      ...liveModelFields,
    }),
    z.strictObject({
      provider: z.literal("anthropic"),
      baseUrl: baseUrl.default("https://api.anthropic.com/v1"),
      model,
      ...liveModelFields,
      /** The variable that contains the API key. The default is `ANTHROPIC_API_KEY`. */
      apiKeyEnv: variable.default("ANTHROPIC_API_KEY"),
      /** The model's context window, in tokens. The default is 200,000. */
      contextTokens: contextTokens.default(200_000),
      /** Whether the model accepts images. The default is true. */
      images: z.boolean().default(true),
    }),
    z.strictObject({
      provider: z.literal("openai"),
      baseUrl: baseUrl.default("https://api.openai.com/v1"),
      model,
      ...liveModelFields,
      /** The variable that contains the API key. The default is `OPENAI_API_KEY`. */
      apiKeyEnv: variable.default("OPENAI_API_KEY"),
      /** Whether the model accepts images. The default is true. */
      images: z.boolean().default(true),
    }),
    z.strictObject({
      provider: z.literal("google"),
      baseUrl: baseUrl.default("https://generativelanguage.googleapis.com/v1beta"),
      model,
      ...liveModelFields,
      /** The variable that contains the API key. The default is `GEMINI_API_KEY`. */
      apiKeyEnv: variable.default("GEMINI_API_KEY"),
      /** The model's context window, in tokens. The default is 1,000,000. */
      contextTokens: contextTokens.default(1_000_000),
      /** Whether the model accepts images. The default is true. */
      images: z.boolean().default(true),
    }),
    z.strictObject({ provider: z.literal("module"), path: file, env, ...liveModelFields }),
    z.strictObject({
      provider: z.literal("scripted"),
      script: z.union([file, z.array(scriptedReply)]),
      /** Streams a reply with this many milliseconds before each word. By default it comes at once. */
      wordMs: z.int().min(1).max(60_000).optional(),
      contextTokens: contextTokens.optional(),
      prices: prices.optional(),
      fallback: modelName.optional(),
    }),
  ]);
}

export type ModelSettings = z.output<ReturnType<typeof modelIn>>;

type Named = { model?: string | ModelSettings; models: Record<string, ModelSettings> };

/** Adds an issue for a model name that is not in `models`, and for fallbacks that form a loop. */
export function checkModelNames({ value, issues }: z.core.ParsePayload<Named>): void {
  const { model, models } = value;
  const follow = (path: string[], first: string | undefined): void => {
    const seen = new Set<string>();
    const refuse = (message: string): void =>
      void issues.push({ code: "custom", input: first, path, message });
    if (first !== undefined && !Object.hasOwn(models, first)) refuse(`"models" has no "${first}"`);
    for (let name = first; name !== undefined; name = models[name]?.fallback) {
      if (seen.has(name)) {
        refuse(`the fallbacks of "${name}" lead back to it`);
        return;
      }
      seen.add(name);
    }
  };
  if (typeof model === "string") follow(["model"], model);
  else follow(["model", "fallback"], model?.fallback);
  for (const [name, { fallback }] of Object.entries(models))
    follow(["models", name, "fallback"], fallback);
}
