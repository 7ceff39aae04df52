// What each provider does in its own way, with a source for each row. A gateway or an alias can hide
// which provider is answering, so every row is tried on every response. Only the rows that change
// a request before anything has been refused depend on the host or on the model's name. Their `for` is
// matched against the model's origin, which is "PROVIDER HOST MODEL".
import type { JsonObject } from "../../protocol/json.ts";
import { type Adjustment, allAdjustments } from "./request/adjustments.ts";

/** How a reply ended. `window` is a cut at the end of the context window, and `length` any other. */
export type Ending = "normal" | "length" | "window" | "filtered" | "refused" | "interrupted";

interface Dialect {
  provider: string;
  source: string;
  /** Matches the words for how a reply ended, in lower case. */
  endings?: Partial<Record<Ending, RegExp>>;
  /** Matches the words for a request that does not fit the window. */
  overflow?: RegExp;
  /** Matches a 429 that no wait will end, because the account has run out of money. */
  unpaid?: RegExp;
  /** Matches a refusal of a request because of what the messages say. */
  flagged?: RegExp;
  /** Matches an error that blames the model's own output, which may differ the next time. */
  badOutput?: RegExp;
  /** Matches the words for a refusal, by the adjustment that avoids it. */
  refusals?: Partial<Record<Adjustment, RegExp>>;
  /** Matches a refusal of a list of tools for its length, and captures the cap if that is stated. */
  tooManyTools?: RegExp;
  /** The most tools that the provider is known to take. */
  maxTools?: { for: RegExp; count: number };
  /** Matches the words for a wrong API key, if their status is not 401 or 403. */
  badKey?: RegExp;
  /** The fields that ask for prompt caching, on an OpenAI-compatible server that must be asked. */
  caching?: { for: RegExp; fields: JsonObject };
  /** The adjustments that the provider is known to need. */
  presets?: { for: RegExp; adjustments: Adjustment[] };
  /** Captures, from an error's text, a wait such as "1m30s", "644ms" or "33 seconds". */
  wait?: RegExp;
  /** Captures, from an error's text, when a limit ends, in milliseconds since 1970. */
  waitUntil?: RegExp;
  /** The path in a chunk to the counts of tokens. */
  usageAt?: string;
  /** The path in those counts to the input tokens that were read from the cache. */
  cachedTokensAt?: string;
  /** The path in a chunk to an error that ends the stream. */
  errorAt?: string;
  /** The path in an error to a reason that its message leaves out. */
  reasonAt?: string;
  /** The path in a chunk to the upstream provider's word for how the reply ended. */
  upstreamEndingAt?: string;
  /** The header that carries the API key, on the hosts that `for` matches. */
  keyHeader?: { for: RegExp; name: string };
}

export const dialects: Dialect[] = [
  {
    provider: "OpenAI",
    source: "https://github.com/openai/openai-python/tree/main/src/openai/types/chat",
    endings: {
      normal: /^(stop|tool_calls|function_call)$/,
      length: /^length$/,
      filtered: /^content_filter$/,
    },
    usageAt: "usage",
    cachedTokensAt: "prompt_tokens_details.cached_tokens",
    errorAt: "error",
  },
  {
    provider: "OpenAI",
    source: "https://github.com/BuilderIO/micro-agent/issues/86",
    wait: /try again in ((?:\d[\d.]* ?[a-z]+)+)/i,
  },
  {
    provider: "OpenAI",
    source: "https://github.com/BeehiveInnovations/pal-mcp-server/issues/78",
    refusals: { temperature: /\btemperature\b/i },
  },
  {
    provider: "OpenAI",
    source: "https://github.com/tailcallhq/forgecode/issues/1081",
    refusals: { outputLimitName: /max_tokens.*max_completion_tokens/ },
    presets: {
      for: /^openai-compatible (\S+\.)?(api\.openai|openai\.azure)\.com /,
      adjustments: ["outputLimitName"],
    },
  },
  {
    provider: "OpenAI",
    source: "https://github.com/OpenHands/OpenHands/issues/4838",
    refusals: { shortDescriptions: /description.*(too long|string_above_max_length)/ },
  },
  {
    provider: "OpenAI",
    source: "https://github.com/pydantic/pydantic-ai/issues/2865",
    refusals: { plainReasoning: /encrypted content is not supported/i },
    presets: {
      for: /^openai \S+ (ft:)?(gpt-[34]|gpt-5-chat|chatgpt)/,
      adjustments: ["plainReasoning"],
    },
  },
  {
    provider: "OpenAI",
    source: "https://github.com/openai/codex/issues/8138",
    refusals: {
      reasoning: /invalid_encrypted_content|without its required\W+(following|reasoning)/,
    },
  },
  {
    provider: "OpenAI",
    source: "https://github.com/zed-industries/zed/issues/32946",
    tooManyTools: /\btools\W+array too long(?:\D{1,60}(\d+))?/,
    maxTools: { for: /^openai |^\S+ (\S+\.)?(api\.openai|openai\.azure)\.com /, count: 128 },
  },
  {
    provider: "Azure",
    source: "https://learn.microsoft.com/en-in/azure/ai-services/openai/reference",
    keyHeader: { for: /\.(azure\.(com|us|cn)|azure-api\.net)$/, name: "api-key" },
  },
  {
    provider: "Azure",
    source: "https://github.com/openai/openai-node/issues/1108",
    wait: /retry after ((?:\d[\d.]* ?[a-z]+)+)/i,
  },
  {
    provider: "Azure",
    source: "https://github.com/openai/openai-python/issues/331",
    flagged: /content_filter/,
  },
  {
    provider: "Anthropic",
    source:
      "https://github.com/anthropics/anthropic-sdk-python/blob/main/src/anthropic/types/stop_reason.py",
    endings: {
      normal: /^(end_turn|stop_sequence|tool_use|pause_turn)$/,
      length: /^max_tokens$/,
      window: /^model_context_window_exceeded$/,
    },
  },
  {
    provider: "Anthropic",
    source:
      "https://platform.claude.com/docs/test-and-evaluate/strengthen-guardrails/handle-streaming-refusals",
    endings: { refused: /^refusal$/ },
  },
  {
    provider: "Anthropic",
    source: "https://platform.claude.com/docs/build-with-claude/thinking-tool-workflows",
    refusals: {
      reasoning: /signature\W+in\W+(redacted_)?thinking/i,
      replySchema: /\btool_choice\b/,
      thinking: /expected\W+thinking\W+or\W+redacted_thinking/i,
    },
  },
  {
    provider: "Gemini",
    source: "https://ai.google.dev/gemini-api/docs/thought-signatures",
    refusals: {
      signatures: /missing a thought.signature/i,
      reasoning: /thought.signature is not valid|(corrupted|invalid) thought.signature/i,
    },
    presets: { for: /^openai-compatible \S+ (models\/)?gemini-[3-9]/, adjustments: ["signatures"] },
  },
  {
    provider: "Gemini",
    source: "https://github.com/dcdpr/jp/pull/1061",
    wait: /retryDelay\W+([\d.]+s)/,
  },
  {
    provider: "Gemini",
    source: "https://ai.google.dev/gemini-api/docs/troubleshooting",
    badKey: /API key (not valid|expired)/i,
    endings: { interrupted: /^(unexpected_tool_call|too_many_tool_calls)$/ },
    refusals: { replySchema: /response.?mime.?type|response.?json.?schema|json mode is not/i },
  },
  {
    provider: "Gemini",
    source: "https://github.com/google-gemini/gemini-cli/issues/19083",
    tooManyTools: /at most (\d+) function declarations/i,
    maxTools: { for: /^google /, count: 512 },
  },
  {
    provider: "DeepSeek",
    source: "https://api-docs.deepseek.com/api/create-chat-completion",
    cachedTokensAt: "prompt_cache_hit_tokens",
    endings: { interrupted: /^(insufficient_system_resource|aborted)$/ },
  },
  {
    provider: "DeepSeek",
    source: "https://api-docs.deepseek.com/guides/thinking_mode",
    refusals: { blankReasoning: /reasoning_content.*must be passed|missing\W+reasoning_content/i },
    presets: { for: /^openai-compatible api\.deepseek\.com /, adjustments: ["blankReasoning"] },
  },
  {
    provider: "Moonshot",
    source:
      "https://github.com/BerriAI/litellm/blob/main/litellm/llms/moonshot/chat/transformation.py",
    refusals: { blankReasoning: /reasoning_content\W+is missing/i },
  },
  {
    provider: "Moonshot",
    source: "https://github.com/earendil-works/pi/issues/2017",
    usageAt: "choices.0.usage",
  },
  {
    provider: "Groq",
    source:
      "https://github.com/groq/groq-python/blob/main/src/groq/types/chat/chat_completion_chunk.py",
    usageAt: "x_groq.usage",
    errorAt: "x_groq.error",
  },
  {
    provider: "Groq",
    source: "https://github.com/anomalyco/opencode/issues/1018",
    badOutput: /tool_use_failed/,
  },
  {
    provider: "Groq",
    source: "https://github.com/NousResearch/hermes-agent/issues/11089",
    refusals: { reasoning: /reasoning\w*\W+is unsupported/i },
  },
  {
    provider: "Mistral",
    source:
      "https://github.com/mistralai/client-python/blob/main/docs/models/chatcompletionchoicefinishreason.md",
    endings: { window: /^model_length$/, interrupted: /^error$/ },
  },
  {
    provider: "Groq",
    source: "https://github.com/gsd-build/gsd-2/issues/4376",
    tooManyTools: /\btools\W+maximum number of items is (\d+)/,
  },
  {
    provider: "Mistral",
    source: "https://github.com/charmbracelet/crush/issues/1590",
    refusals: { reasoning: /extra_forbidden.*reasoning|reasoning.*extra inputs/i },
  },
  {
    provider: "Mistral",
    source: "https://github.com/openai/openai-agents-python/issues/442",
    refusals: { streamOptions: /\bstream_options\b/ },
  },
  {
    provider: "OpenRouter",
    source: "https://openrouter.ai/docs/api/reference/errors-and-debugging",
    reasonAt: "metadata.raw",
    waitUntil: /X-RateLimit-Reset\W+(\d{13})\b/i,
  },
  {
    provider: "OpenRouter",
    source: "https://openrouter.ai/announcements/standardized-finish-reasons",
    upstreamEndingAt: "choices.0.native_finish_reason",
  },
  {
    provider: "OpenRouter",
    source: "https://github.com/RooCodeInc/Roo-Code/pull/10640",
    refusals: { routedSignatures: /missing a thought.signature/i },
    presets: {
      for: /^openai-compatible openrouter\.ai google\/gemini-[3-9]/,
      adjustments: ["routedSignatures"],
    },
  },
  {
    provider: "OpenRouter",
    source:
      "https://openrouter.ai/docs/client-sdks/python/components/anthropiccachecontroldirective",
    caching: {
      for: / openrouter\.ai ~?anthropic\//,
      fields: { cache_control: { type: "ephemeral" } },
    },
  },
  {
    provider: "Together",
    source: "https://github.com/openai/openai-dotnet/pull/267",
    endings: { normal: /^eos$/ },
  },
  {
    provider: "Text Generation Inference",
    source: "https://github.com/dstackai/dstack/pull/2229",
    endings: { normal: /^eos_token$/ },
  },
  {
    provider: "Some gateways",
    source: "https://github.com/earendil-works/pi/issues/2107",
    endings: { normal: /^end$/ },
  },
  {
    provider: "Z.ai",
    source: "https://github.com/mozilla-ai/any-llm/pull/1204",
    endings: { filtered: /^sensitive$/, interrupted: /^network_error$/ },
  },
  {
    provider: "vLLM",
    source: "https://github.com/vllm-project/vllm/blob/main/vllm/v1/engine/__init__.py",
    endings: { interrupted: /^(abort|repetition)$/ },
  },
  {
    provider: "llama.cpp",
    source: "https://github.com/ggml-org/llama.cpp/pull/15780",
    overflow: /exceed_context_size_error/,
  },
];

/**
 * Words that many providers share, and that therefore have no single source. No such list can be
 * complete, so a refusal that matches nothing is still followed by a smaller request.
 */
const commonWords: Omit<Dialect, "provider" | "source"> = {
  endings: { interrupted: /error|abort|cancel|interrupt|time.?out|malformed|overload/ },
  overflow: new RegExp(
    [
      "context[ _](length|window|size|limit)",
      "(prompt|input) is too long",
      "maximum (prompt|model|allowed input) length",
      "(input|prompt) (token count.*)?exceeds",
      "range of input length",
      "exceeded model token limit",
      "reduce the length of the messages",
    ].join("|"),
    "i",
  ),
  tooManyTools:
    /(?:too many tools|maximum tools limit)[^"]{0,80}?(?:maximum|limit|at most)\D{1,12}(\d+)/i,
  flagged:
    /\bflagged\b|moderation|(content|usage|safety)[ _](\w+ )?polic|inappropriate content|content exists risk/i,
  badOutput:
    /tool call validation failed|(failed to parse|error parsing) (tool call|input at pos)/i,
  // OpenAI's `insufficient_quota` is left out, because Alibaba gives it to a limit that passes.
  unpaid: /credit_balance_exhausted|(spend|usage)_limit_(exceeded|reached)/,
  refusals: {
    images: /\b(image(s|_url)?|pdf|file_data)\b/i,
    turns: /role 'user' after role 'tool'|roles must alternate/i,
    replySchema: /response_format|json_schema|(output_config|text)\.format/,
    uncached: /cache.?(control|point)|prompt.cach/i,
  },
};

/** `allKnown` is asked several times for each chunk of a reply, so its answers are kept. */
const knownByKey = new Map<string, unknown[]>();

/** Collects the values that all the rows have for `key`. */
export function allKnown<Key extends keyof typeof commonWords>(
  key: Key,
): readonly NonNullable<Dialect[Key]>[] {
  const known =
    knownByKey.get(key) ??
    [...dialects, commonWords as Dialect].flatMap((row) => (row[key] ? [row[key]] : []));
  knownByKey.set(key, known);
  return known as NonNullable<Dialect[Key]>[];
}

/** The first value that `from` has at any of the paths that the rows give for `key`. */
export function firstAt(key: keyof Dialect & `${string}At`, from: unknown): unknown {
  const follow = (path: string): unknown =>
    path.split(".").reduce((at, step) => (at as Record<string, unknown> | null)?.[step], from);
  return allKnown(key).map(follow).find(Boolean);
}

/** The adjustments that a refusal in these words may be asking for. */
export function adjustmentsFor(words: string): Adjustment[] {
  return allAdjustments.filter((name) =>
    allKnown("refusals").some((refusals) => refusals[name]?.test(words)),
  );
}

/** The adjustments that a model is known to need before it has refused anything. */
export function presetsFor(origin: string): Adjustment[] {
  return allKnown("presets").flatMap((preset) =>
    preset.for.test(origin) ? preset.adjustments : [],
  );
}

export function maxToolsFor(origin: string): number {
  return allKnown("maxTools").find((cap) => cap.for.test(origin))?.count ?? Infinity;
}
