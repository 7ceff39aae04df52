// Makes a `Model` of any model of the AI SDK that a user's file exports. Logos speaks version 3 of the
// SDK's interface, and version 4 is adapted to it here.
import type { LanguageModelV3, LanguageModelV3Message } from "@ai-sdk/provider";
import { LogosError } from "../../../protocol/errors.ts";
import { secretsIn } from "../../../protocol/text/secrets.ts";
import { createFetch } from "../../http/fetch.ts";
import type { Model } from "../model.ts";
import { type EndpointSettings, endpointOf } from "./endpoint.ts";
import { watching } from "./exchange.ts";
import { SdkModel, type SdkProvider, type SdkSettings } from "./sdk-model.ts";

interface ModuleSettings extends SdkSettings, EndpointSettings {
  provider: "module";
  path: string;
  env?: Record<string, string>;
}

/** Call this before a user's module is loaded, because the module's SDK uses the global `fetch`. */
export function replaceGlobalFetch(env: NodeJS.ProcessEnv): void {
  globalThis.fetch = watching(createFetch(env));
}

export function moduleModel(
  exported: unknown,
  settings: ModuleSettings,
  env: NodeJS.ProcessEnv,
): Model {
  const { path } = settings;
  const { specificationVersion, doStream } = (exported ?? {}) as Record<string, unknown>;
  if (typeof doStream !== "function" || !/^v[234]$/.test(String(specificationVersion))) {
    const wanted = 'a language model of AI SDK 5, 6 or 7, such as openai("gpt-5")';
    throw new LogosError("bad_config", `The default export of ${path} must be ${wanted}.`);
  }
  const given = exported as LanguageModelV3;
  const { provider, modelId: model } = given;
  const own = Object.keys(settings.env ?? {}).map((name) => [name, env[name] ?? ""]);
  const secrets = secretsIn(Object.fromEntries(own));
  const addressAdvice = "Check the address that the model's module gives its provider.";
  const endpoint = endpointOf({ host: provider, model, addressAdvice, secrets }, settings, env);
  const sdk = specificationVersion === "v4" ? fromVersion4(given) : given;
  return new SdkModel({ sdk, origin: `${provider} ${model}`, endpoint }, settings);
}

/** Adapts a model of the SDK's interface version 4. For Logos, only the form of a file's data differs. */
function fromVersion4(sdk: LanguageModelV3): SdkProvider["sdk"] {
  const withTaggedFiles = (message: LanguageModelV3Message): LanguageModelV3Message => {
    if (message.role !== "user") return message;
    const content = message.content.map((part) =>
      part.type === "file" ? { ...part, data: { type: "data", data: part.data } } : part,
    );
    return { ...message, content } as LanguageModelV3Message;
  };
  return {
    provider: sdk.provider,
    doStream: (call) => sdk.doStream({ ...call, prompt: call.prompt.map(withTaggedFiles) }),
  };
}
