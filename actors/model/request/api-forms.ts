// What each API is sent beyond the request that all of them share. `buildRequest` calls this last.
import type { LanguageModelV3CallOptions, SharedV3ProviderOptions } from "@ai-sdk/provider";
import type { JsonObject } from "../../../protocol/json.ts";
import type { Adjustment } from "./adjustments.ts";
import type { BodyChanges } from "./body.ts";

export type HttpApi = "openai-compatible" | "anthropic" | "openai" | "google";

/** What the SDK is given, and what is then changed in the body that it builds. */
export type SdkRequest = { call: LanguageModelV3CallOptions; body: BodyChanges };

interface FormInput {
  call: LanguageModelV3CallOptions;
  /** The config's `options`. */
  options: JsonObject | undefined;
  adjustments: ReadonlySet<Adjustment>;
}

export const apiForms: Record<HttpApi | "module", (input: FormInput) => SdkRequest> = {
  "openai-compatible": chatCompletionsForm,
  anthropic: ({ call, ...input }) => ({ call, body: { options: optionsOf(input) } }),
  openai: responsesForm,
  google: geminiForm,
  // A module's `options` are the SDK's `providerOptions`, and its bodies are not ours to change.
  module: ({ call, options }) => ({
    call: { ...call, providerOptions: options as SharedV3ProviderOptions | undefined },
    body: {},
  }),
};

function optionsOf({ options = {}, adjustments }: Omit<FormInput, "call">): JsonObject {
  const { thinking: _, ...unthinking } = options;
  return adjustments.has("thinking") ? unthinking : options;
}

function chatCompletionsForm({ call, options, adjustments }: FormInput): SdkRequest {
  return {
    // OpenAI's strict mode refuses any schema that has an optional field.
    call: { ...call, providerOptions: { server: { strictJsonSchema: false } } },
    body: {
      options: optionsOf({ options, adjustments }),
      renameOutputLimit: !!call.maxOutputTokens && adjustments.has("outputLimitName"),
      dropStreamOptions: adjustments.has("streamOptions"),
    },
  };
}

/**
 * The transcript is the only record of a conversation, so the provider is asked to store nothing. It
 * then hands its reasoning over encrypted, to be sent back with later requests.
 */
function responsesForm({ call, options = {}, adjustments }: FormInput): SdkRequest {
  // This API makes a tool's schema strict unless it is told not to, and so every argument required.
  const tools = call.tools?.map((tool) => ({ ...tool, strict: false }));
  const providerOptions = { openai: { store: false, strictJsonSchema: false } };
  const encrypted = adjustments.has("plainReasoning") ? [] : ["reasoning.encrypted_content"];
  const include = [...new Set([options.include ?? [], encrypted].flat())];
  return { call: { ...call, tools, providerOptions }, body: { options: { ...options, include } } };
}

/**
 * The SDK would convert each schema to Gemini's older form, which has no bounds, patterns or open
 * objects. The schemas therefore bypass it, in the fields that take JSON Schema.
 */
function geminiForm({
  call: { tools = [], responseFormat, ...call },
  options,
}: FormInput): SdkRequest {
  const functionDeclarations = tools.flatMap((tool) => {
    if (tool.type !== "function") return [];
    const { name, description = "", inputSchema } = tool;
    return { name, description, parametersJsonSchema: inputSchema as JsonObject };
  });
  const fields: JsonObject = tools.length > 0 ? { tools: [{ functionDeclarations }] } : {};
  if (responseFormat?.type === "json") {
    const responseJsonSchema = responseFormat.schema as JsonObject;
    fields.generationConfig = { responseMimeType: "application/json", responseJsonSchema };
  }
  return { call, body: { fields, options } };
}
