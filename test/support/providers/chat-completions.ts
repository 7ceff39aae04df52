// Imitates OpenAI's Chat Completions API. OpenAI shows no reasoning in this API, so the reasoning
// follows DeepSeek, whose `reasoning_content` many compatible servers have copied.
import { sse } from "../model-server.ts";
import { common, commonRules, invalid, serverError } from "./openai-common.ts";
import {
  type Body,
  inTwoPieces,
  type Stream,
  toBlocks,
  type WireFormat,
  writtenCalls,
} from "./wire-format.ts";

const models = ["test-model"];
const parameters = `model messages stream stream_options tools tool_choice parallel_tool_calls
  response_format max_tokens max_completion_tokens temperature top_p stop seed n user metadata store
  frequency_penalty presence_penalty logit_bias logprobs top_logprobs reasoning_effort verbosity
  service_tier prompt_cache_key prompt_cache_retention safety_identifier`;

const callsIn = (body: Body): Body[] => body.messages.flatMap((each) => each.tool_calls ?? []);

function isJsonObject(text: string): boolean {
  try {
    return JSON.parse(text).constructor === Object;
  } catch {
    return false;
  }
}

const rules: WireFormat["rules"] = {
  ...commonRules({
    path: "/v1/chat/completions",
    parameters,
    functionsIn: ({ tools = [] }) => tools.map((each) => each.type === "function" && each.function),
    replyFormatIn: (body) => body.response_format?.json_schema,
  }),
  model({ body: { model } }) {
    if (models.includes(model)) return;
    const message = `The model \`${model}\` does not exist or you do not have access to it.`;
    return invalid(message, undefined, "model_not_found", 404);
  },
  "empty tools"({ body }) {
    if (body.tools?.length === 0) return invalid("Invalid 'tools': empty array.", "tools");
  },
  "empty message"({ body }) {
    const isEmpty = ({ role, content, tool_calls }) =>
      role === "tool" ? typeof content !== "string" : !content && !tool_calls?.length;
    const i = body.messages.findIndex(isEmpty);
    if (i >= 0) return invalid("Invalid value for 'content'.", `messages.[${i}].content`);
  },
  // Compatible servers parse each earlier call to fill in their chat template.
  "malformed call"({ body }) {
    const isWellFormed = ({ id, type, function: called }, i, calls) =>
      id &&
      calls.findIndex((other) => other.id === id) === i &&
      type === "function" &&
      /^[\w-]{1,64}$/.test(called.name) &&
      isJsonObject(called.arguments);
    if (!callsIn(body).every(isWellFormed)) return invalid("Invalid 'tool_calls'.", "messages");
  },
  // https://github.com/aliasrobotics/cai/issues/111
  "call without result"({ body: { messages } }) {
    for (const [i, { tool_calls = [] }] of messages.entries()) {
      const next = messages.findIndex(({ role }, j) => j > i && role !== "tool");
      const results = messages.slice(i + 1, next < 0 ? undefined : next);
      const call = tool_calls.find(({ id }) => !results.some((each) => each.tool_call_id === id));
      if (!call) continue;
      const message = `An assistant message with 'tool_calls' must be followed by tool messages responding to each 'tool_call_id'. The following tool_call_ids did not have response messages: ${call.id}`;
      return invalid(message, "messages");
    }
  },
  "result without call"({ body }) {
    let unanswered = new Set();
    for (const { role, tool_calls = [], tool_call_id } of body.messages) {
      if (role !== "tool") unanswered = new Set(tool_calls.map(({ id }) => id));
      else if (!unanswered.delete(tool_call_id))
        return invalid("Messages with role 'tool' must be a response to a preceding message.");
    }
  },
  // Mistral and several chat templates have this rule, though OpenAI does not.
  "last message"({ body }) {
    if (!/^(user|tool)$/.test(body.messages.at(-1).role))
      return invalid("Expected last role User or Tool for serving but got assistant.");
  },
  // https://api-docs.deepseek.com/guides/thinking_mode
  "reasoning left out"({ body }, issued) {
    const lacksReasoning = ({ tool_calls = [], reasoning_content }) =>
      !reasoning_content && tool_calls.some(({ id }) => issued.get(id));
    if (body.messages.some(lacksReasoning))
      return invalid("The reasoning_content in the thinking mode must be passed back to the API.");
  },
};

const stream: WireFormat["stream"] = (reply, { request: { body }, usage, issue }) => {
  const { reasoning, text, ending } = reply;
  const head = { id: issue("chatcmpl-"), object: "chat.completion.chunk", model: body.model };
  const chunk = (delta, finish_reason = null) =>
    sse({ ...head, created: 1, choices: [{ index: 0, delta, finish_reason }] });
  const frames: Stream["frames"] = [chunk({ role: "assistant", content: "" })];
  if (reasoning)
    frames.push(
      ...inTwoPieces(reasoning, "mid-reasoning", (piece) => chunk({ reasoning_content: piece })),
    );
  if (text) frames.push(...inTwoPieces(text, "mid-text", (content) => chunk({ content })));
  const calls = writtenCalls(reply);
  for (const [index, { name, json }] of calls.entries()) {
    const piece = (fields) => chunk({ tool_calls: [{ index, ...fields }] });
    frames.push(
      piece({ id: issue("call_", reasoning), type: "function", function: { name, arguments: "" } }),
      ...inTwoPieces(json, "mid-call", (text) => piece({ function: { arguments: text } })),
    );
  }
  const normal = calls.length > 0 ? "tool_calls" : "stop";
  const reason = { length: "length", filter: "content_filter" }[ending] ?? normal;
  frames.push({ point: "before-end" }, chunk({}, reason));
  const counts = {
    prompt_tokens: usage.input,
    completion_tokens: usage.output,
    total_tokens: usage.input + usage.output,
    prompt_tokens_details: { cached_tokens: usage.cached },
    completion_tokens_details: { reasoning_tokens: usage.reasoning },
  };
  if (body.stream_options?.include_usage) frames.push(sse({ ...head, choices: [], usage: counts }));
  return { frames: [...frames, "data: [DONE]\n\n"], reasoning };
};

export const chatCompletions: WireFormat = {
  ...common,
  models,
  rules,
  stream,
  // https://github.com/chathub-dev/chathub/issues/126
  overflow(tokens, window) {
    const message = `This model's maximum context length is ${window} tokens. However, your messages resulted in ${tokens} tokens. Please reduce the length of the messages.`;
    return invalid(message, "messages", "context_length_exceeded");
  },
  streamError: { text: sse({ error: serverError }), reason: serverError.message },
  read: ({ tools = [], messages, ...settings }) => ({
    blocks: toBlocks([...tools, ...messages]),
    settings,
    reasoning: messages.flatMap((each) => each.reasoning_content ?? []),
    results: messages.filter(({ role }) => role === "tool").map(({ content }) => content),
    images: messages
      .flatMap(({ content }) => content)
      .flatMap((part) => part?.image_url?.url ?? []),
    outputLimit: settings.max_completion_tokens ?? settings.max_tokens,
    replySchema: settings.response_format?.json_schema?.schema,
  }),
};
