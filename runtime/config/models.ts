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

const live = {
  apiKeyEnv: variable.optional(),
  contextTokens: contextTokens.default(128_000),
  maxOutputTokens: count.optional(),
  temperature: z.number().min(0).optional(),
  options: z
    .record(z.string(), z.unknown())
    .transform((value) => value as JsonObject)
    .optional(),
  maxRetries: z.int().min(0).max(100).default(5),
  idleTimeoutMs: milliseconds.default(120_000),
  images: z.boolean().default(false),
  schemas: z.boolean().default(true),
  normalFinishReasons: z.array(z.string()).optional(),
  fallback: modelName.optional(),
};

const scriptedCall = z.strictObject({ name: z.string(), args: z.looseObject({}).optional() });
const scriptedReply = z.union([
  z.string(),
  z.strictObject({
    text: z.string().optional(),
    calls: z.array(scriptedCall).optional(),
    usage: z.strictObject({ inputTokens: z.int().min(0), outputTokens: z.int().min(0) }).optional(),
  }),
]);

export function modelIn(reading: ConfigContext) {
  const [file, model] = [pathIn(reading, "file"), expanded(reading)];
  const baseUrl = expanded(reading).pipe(httpUrl);
  return z.discriminatedUnion("provider", [
    z.strictObject({
      provider: z.literal("openai-compatible"),
      baseUrl,
      model,
      ...live,
    }),
    z.strictObject({
      provider: z.literal("anthropic"),
      baseUrl: baseUrl.default("https://api.anthropic.com/v1"),
      model,
      ...live,
      apiKeyEnv: variable.default("ANTHROPIC_API_KEY"),
      contextTokens: contextTokens.default(200_000),
      images: z.boolean().default(true),
    }),
    z.strictObject({ provider: z.literal("module"), path: file, env, ...live }),
    z.strictObject({
      provider: z.literal("scripted"),
      script: z.union([file, z.array(scriptedReply)]),
      contextTokens: contextTokens.optional(),
      fallback: modelName.optional(),
    }),
  ]);
}

export type ModelSettings = z.output<ReturnType<typeof modelIn>>;

type Named = { model?: string | ModelSettings; models: Record<string, ModelSettings> };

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
