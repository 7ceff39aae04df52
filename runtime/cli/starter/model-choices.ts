// The live models that `logos init` offers. It finds keys among the variables, and sends no
// request. A key is never written to the config, which names the variable that holds it.
import type { JsonObject } from "../../../protocol/json.ts";
import type { Variables } from "../../config/variables.ts";

export interface ModelChoice {
  /** The value of `--model` that chooses it. */
  name: string;
  label: string;
  /** The config's `model`. */
  config: JsonObject;
  hasKey: boolean;
  /** What the user must do before the model can answer. */
  setUp: string[];
}

/** The first of `keys` is the provider's default. `address` is what its own SDK reads for a gateway. */
const hosted = [
  {
    provider: "anthropic",
    model: "claude-sonnet-5",
    keys: ["ANTHROPIC_API_KEY"],
    address: { variable: "ANTHROPIC_BASE_URL", version: "/v1" },
  },
  {
    provider: "openai",
    model: "gpt-5.5",
    keys: ["OPENAI_API_KEY"],
    address: { variable: "OPENAI_BASE_URL", version: "" },
  },
  {
    provider: "google",
    model: "gemini-flash-latest",
    keys: ["GEMINI_API_KEY", "GOOGLE_API_KEY", "GOOGLE_GENERATIVE_AI_API_KEY"],
    address: { variable: "GOOGLE_GEMINI_BASE_URL", version: "/v1beta" },
  },
];

const localWindow = 16_384;
const local: ModelChoice = {
  name: "local",
  label: "qwen3, on this machine, with Ollama",
  config: {
    provider: "openai-compatible",
    baseUrl: "http://127.0.0.1:11434/v1",
    model: "qwen3",
    contextTokens: localWindow,
  },
  hasKey: false,
  setUp: [
    "First install Ollama, from https://ollama.com, and start it:\n",
    `  OLLAMA_CONTEXT_LENGTH=${localWindow} ollama serve &`,
    "  ollama pull qwen3",
  ],
};

/** Returns the choices, with those whose keys are set first. */
export function modelChoices(variables: Variables): ModelChoice[] {
  const choices = hosted.map(({ provider, model, keys, address }): ModelChoice => {
    const key = keys.find((name) => variables[name]?.trim());
    // A key that belongs to a gateway must not be sent to the provider itself.
    const gateway = variables[address.variable]?.trim().replace(/\/$/, "");
    const version = gateway?.endsWith(address.version) ? "" : address.version;
    const path = variables[address.variable]?.endsWith("/") ? version.slice(1) : version;
    return {
      name: provider,
      label: `${model}, ${key ? `with the key in ${key}` : `which needs ${keys[0]}`}`,
      config: {
        provider,
        model,
        ...(key && key !== keys[0] && { apiKeyEnv: key }),
        ...(gateway && { baseUrl: `\${${address.variable}}${path}` }),
      },
      hasKey: !!key,
      setUp: key ? [] : [`First set ${keys[0]}, in the environment or in a .env file there.`],
    };
  });
  return [
    ...choices.filter(({ hasKey }) => hasKey),
    local,
    ...choices.filter(({ hasKey }) => !hasKey),
  ];
}

export function configText({ config }: ModelChoice): string {
  const fields = Object.entries(config).map(([key, value]) => `"${key}": ${JSON.stringify(value)}`);
  return `{ ${fields.join(", ")} }`;
}

/** Returns a line for each choice, to be pasted into a config. */
export function liveModelLines(variables: Variables): string {
  return modelChoices(variables)
    .map((choice) => `  ${configText(choice)}`)
    .join("\n");
}
