// Imitates Anthropic's Messages API, with a model that keeps the thinking of earlier turns. The statuses
// and types of its errors are from https://platform.claude.com/docs/en/api/errors.
import { apiKey, sse } from "../model-server.ts";
import { breakpointCache } from "./prompt-cache.ts";
import {
  type Answer,
  type Block,
  type Body,
  inTwoPieces,
  type Stream,
  unknownKeyIn,
  type WireFormat,
  writtenCalls,
} from "./wire-format.ts";

const models = ["claude-sonnet-4-6", "claude-haiku-4-5"];
const parameters = `model messages max_tokens system stream tools tool_choice thinking temperature
  top_p top_k stop_sequences metadata service_tier output_config cache_control context_management
  container inference_geo`;

const errorOf = (type: string, message: string) => ({ type: "error", error: { type, message } });
const answer = (status: number, type: string, message: string): Answer => ({
  status,
  body: errorOf(type, message),
});
const invalid = (message: string) => answer(400, "invalid_request_error", message);
const overloaded = errorOf("overloaded_error", "Overloaded");

const asBlocks = (content: Body = []): Body[] =>
  typeof content === "string" ? [{ type: "text", text: content }] : content;
const ofType = (type: string, message: Body): Body[] =>
  asBlocks(message?.content).filter((block) => block.type === type);
const isThinking = (block: Body) => /^(redacted_)?thinking$/.test(block.type);
const thinks = ({ thinking }: Body) => /^(enabled|adaptive)$/.test(thinking?.type);

/** Lists the blocks of a prompt in the order in which they are cached, each with its path. */
function blocksIn({ tools = [], system, messages }: Body) {
  return [
    ...tools.map((block, i) => ({ block, path: `tools.${i}` })),
    ...asBlocks(system).map((block, i) => ({ block, path: `system.${i}` })),
    ...messages.flatMap(({ role, content }, i) =>
      asBlocks(content).map((block, j) => ({ block, role, path: `messages.${i}.content.${j}` })),
    ),
  ];
}

/** Makes a rule that refuses the first block for which `isBad` holds. */
const blockRule =
  (isBad: (block: Body, issued) => unknown, fault: string) =>
  ({ body }, issued) => {
    const bad = blocksIn(body).find(({ block }) => isBad(block, issued));
    return bad && invalid(bad.path + fault);
  };

const rules: WireFormat["rules"] = {
  // https://github.com/danielmiessler/Fabric/issues/1140
  address({ url }) {
    if (url !== "/v1/messages") return answer(404, "not_found_error", "Not Found");
  },
  key({ headers }) {
    if (headers["x-api-key"] !== apiKey)
      return answer(401, "authentication_error", "invalid x-api-key");
  },
  version({ headers }) {
    if (headers["anthropic-version"] !== "2023-06-01")
      return invalid("anthropic-version: header is required");
  },
  // https://github.com/mattermost/mattermost-plugin-agents/issues/257
  model({ body: { model } }) {
    if (!models.includes(model)) return answer(404, "not_found_error", `model: ${model}`);
  },
  "unknown parameter"({ body }) {
    const key = unknownKeyIn(body, parameters);
    if (key) return invalid(`${key}: Extra inputs are not permitted`);
  },
  "output limit"({ body: { max_tokens = 0, thinking } }) {
    if (max_tokens <= (thinking?.budget_tokens ?? 0))
      return invalid("`max_tokens` must be greater than `thinking.budget_tokens`.");
  },
  // https://github.com/mastra-ai/mastra/issues/7507
  "forced tool with thinking"({ body }) {
    if (thinks(body) && /^(any|tool)$/.test(body.tool_choice?.type))
      return invalid("Thinking may not be enabled when tool_choice forces tool use.");
  },
  "malformed tool"({ body: { tools = [] } }) {
    const isBad = (tool) =>
      !/^[\w-]{1,64}$/.test(tool.name) || tool.input_schema?.type !== "object";
    const i = tools.findIndex(isBad);
    if (i >= 0) return invalid(`tools.${i}.custom: Input does not match the expected shape.`);
  },
  // Anthropic's own API now joins neighbours of one role, but gateways with this format do not.
  "order of roles"({ body: { messages } }) {
    const isInTurn = ({ role }, i) => role === (i % 2 === 0 ? "user" : "assistant");
    if (!messages.every(isInTurn) || messages.length % 2 === 0)
      return invalid('messages: roles must alternate between "user" and "assistant"');
  },
  "empty message"({ body }) {
    const i = body.messages.findIndex(({ content }) => content.length === 0);
    if (i >= 0) return invalid(`messages.${i}: all messages must have non-empty content`);
  },
  // https://github.com/tghamm/Anthropic.SDK/issues/50
  "too many breakpoints"({ body }) {
    const { length } = promptOf(body).filter(({ isBreakpoint }) => isBreakpoint);
    if (length > 4)
      return invalid(`A maximum of 4 blocks with cache_control may be provided. Found ${length}.`);
  },
  // https://github.com/UKGovernmentBEIS/inspect_ai/pull/3967
  "breakpoint on thinking": blockRule(
    (block) => isThinking(block) && block.cache_control,
    ".thinking.cache_control: Extra inputs are not permitted",
  ),
  // https://github.com/anthropics/claude-code/issues/50082
  "breakpoint on empty text": blockRule(
    (block) => block.text === "" && block.cache_control,
    ".text: cache_control cannot be set for empty text blocks",
  ),
  "blank text": blockRule(
    (block) => block.type === "text" && !block.text.trim(),
    ": text content blocks must contain non-whitespace text",
  ),
  // https://github.com/NousResearch/hermes-agent/pull/24107
  "foreign signature": blockRule(
    (block, issued) => block.type === "thinking" && !issued.has(block.signature),
    ": Invalid `signature` in `thinking` block",
  ),
  "malformed call": blockRule(
    ({ type, id, input }) =>
      type === "tool_use" && (!/^[\w-]+$/.test(id ?? "") || input?.constructor !== Object),
    ".tool_use: Input does not match the expected shape.",
  ),
  "thinking after another block"({ body }) {
    const isLate = (blocks) => blocks.some(isThinking) && !isThinking(blocks[0]);
    const i = body.messages.findIndex(({ content }) => isLate(asBlocks(content)));
    if (i < 0) return;
    return invalid(
      `messages.${i}.content.0: If an assistant message contains any thinking blocks, the first block must be \`thinking\` or \`redacted_thinking\`.`,
    );
  },
  // https://github.com/tailcallhq/forgecode/issues/2107
  "thinking at the end"({ body }) {
    const i = body.messages.findIndex(({ content }) => isThinking(asBlocks(content).at(-1)));
    if (i >= 0)
      return invalid(
        `messages.${i}: The final block in an assistant message cannot be \`thinking\`.`,
      );
  },
  // Anthropic seems no longer to enforce this rule, and it is kept for servers that still do.
  // https://github.com/RooCodeInc/Roo-Code/pull/10351
  "turn without thinking"({ body: { messages, thinking } }) {
    const isPrompt = (each) => each.role === "user" && ofType("tool_result", each).length === 0;
    const i = messages.findLastIndex(isPrompt) + 1;
    const [first] = asBlocks(messages[i]?.content);
    if (thinking?.type !== "enabled" || !first || isThinking(first)) return;
    return invalid(
      `messages.${i}.content.0.type: Expected \`thinking\` or \`redacted_thinking\`, but found \`${first.type}\`.`,
    );
  },
  // https://github.com/anthropics/claude-code/issues/1237
  "call without result"({ body: { messages } }) {
    for (const [i, message] of messages.entries()) {
      const calls = ofType("tool_use", message);
      const opening = asBlocks(messages[i + 1]?.content).slice(0, calls.length);
      const call = calls.find(({ id }) => !opening.some((block) => block.tool_use_id === id));
      if (!call) continue;
      return invalid(
        `messages.${i}: \`tool_use\` ids were found without \`tool_result\` blocks immediately after: ${call.id}. Each \`tool_use\` block must have a corresponding \`tool_result\` block in the next message.`,
      );
    }
  },
  "result without call"({ body: { messages } }) {
    const i = messages.findIndex(
      (each, i) => ofType("tool_result", each).length > ofType("tool_use", messages[i - 1]).length,
    );
    if (i >= 0)
      return invalid(`messages.${i}: unexpected \`tool_use_id\` found in \`tool_result\` blocks`);
  },
};

/** A `cache_control` at the top of the body stands for one on the last block. */
function promptOf(body: Body): Block[] {
  return blocksIn(body).map(({ block: { cache_control, ...block }, role }, i, all) => ({
    json: JSON.stringify({ role, ...block }),
    isBreakpoint: Boolean(cache_control ?? (i === all.length - 1 && body.cache_control)),
  }));
}

const stream: WireFormat["stream"] = (reply, { request: { body }, usage, issue }) => {
  // Anthropic's `input_tokens` leaves out the tokens that were read from the cache or written to it.
  const input = {
    input_tokens: usage.input - usage.cached - usage.written,
    cache_creation_input_tokens: usage.written,
    cache_read_input_tokens: usage.cached,
  };
  const head = { id: issue("msg_"), type: "message", role: "assistant", model: body.model };
  const message = {
    ...head,
    content: [],
    stop_reason: null,
    usage: { ...input, output_tokens: 1 },
  };
  const frames: Stream["frames"] = [sse({ type: "message_start", message }, { type: "ping" })];
  let index = 0;
  const delta = (type, field) => (piece) =>
    sse({ type: "content_block_delta", index, delta: { type, [field]: piece } });
  const addBlock = (content_block, ...deltas) => {
    const start = sse({ type: "content_block_start", index, content_block });
    frames.push(start, ...deltas, sse({ type: "content_block_stop", index: index++ }));
  };

  const addThinking = (text: string | undefined) => {
    if (!text || !thinks(body)) return;
    const signature = issue("EoQD");
    const pieces = inTwoPieces(text, "mid-reasoning", delta("thinking_delta", "thinking"));
    addBlock(
      { type: "thinking", thinking: "", signature: "" },
      ...(body.thinking.display === "omitted" ? [] : pieces),
      delta("signature_delta", "signature")(signature),
    );
    return signature;
  };

  const signature = addThinking(reply.reasoning);
  if (reply.text)
    addBlock(
      { type: "text", text: "" },
      ...inTwoPieces(reply.text, "mid-text", delta("text_delta", "text")),
    );
  addThinking(reply.laterReasoning);
  const calls = writtenCalls(reply);
  for (const { name, json } of calls)
    addBlock(
      { type: "tool_use", id: issue("toolu_"), name, input: {} },
      ...inTwoPieces(json, "mid-call", delta("input_json_delta", "partial_json")),
    );

  const normal = calls.length > 0 ? "tool_use" : "end_turn";
  const stop_reason = { length: "max_tokens", filter: "refusal" }[reply.ending] ?? normal;
  const output_tokens_details = { thinking_tokens: usage.reasoning };
  const counts = { ...input, output_tokens: usage.output, output_tokens_details };
  frames.push(
    { point: "before-end" },
    sse({ type: "message_delta", delta: { stop_reason, stop_sequence: null }, usage: counts }),
    sse({ type: "message_stop" }),
  );
  return { frames, reasoning: signature };
};

export const anthropicMessages: WireFormat = {
  basePath: "/v1",
  models,
  rules,
  stream,
  // https://platform.claude.com/docs/en/build-with-claude/prompt-caching
  createCache: () => breakpointCache({ minTokens: 1024, lookback: 20 }),
  rateLimit: (seconds) => ({
    ...answer(429, "rate_limit_error", "This request would exceed your organization's rate limit."),
    headers: { "retry-after": String(seconds) },
  }),
  overflow: (tokens, window) => invalid(`prompt is too long: ${tokens} tokens > ${window} maximum`),
  overloaded: { status: 529, body: overloaded },
  streamError: { text: sse(overloaded), reason: "Overloaded" },
  read(body) {
    const { tools: _tools, system: _system, messages, ...settings } = body;
    const all = (type) => messages.flatMap((message) => ofType(type, message));
    const inResults = all("tool_result").flatMap((result) => ofType("image", result));
    return {
      blocks: promptOf(body),
      settings,
      reasoning: all("thinking").map(({ signature }) => signature),
      results: all("tool_result").map(({ content }) => JSON.stringify(content)),
      images: [...inResults, ...all("image")].map(
        ({ source }) => `data:${source.media_type};base64,${source.data}`,
      ),
      outputLimit: settings.max_tokens,
      replySchema: settings.output_config?.format?.schema,
    };
  },
};
