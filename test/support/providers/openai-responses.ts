// Imitates OpenAI's Responses API with a reasoning model. It stores no response, so it knows an earlier
// item only by the id and the encrypted content that it gave out.
import { sse } from "../model-server.ts";
import { common, commonRules, invalid, serverError } from "./openai-common.ts";
import {
  type Answer,
  type Body,
  inTwoPieces,
  type Reply,
  type Stream,
  toBlocks,
  type WireFormat,
  writtenCalls,
} from "./wire-format.ts";

const models = ["gpt-5"];
const parameters = `model input instructions include stream stream_options store background tools
  tool_choice parallel_tool_calls max_tool_calls max_output_tokens reasoning text temperature top_p
  top_logprobs truncation user metadata previous_response_id conversation context_management prompt
  service_tier prompt_cache_key prompt_cache_retention safety_identifier`;
const idPrefixes = { reasoning: "rs", function_call: "fc", message: "msg" };

const typeOf = (item: Body): string => item.type ?? (item.role ? "message" : "item_reference");
const itemsOf = (input: Body[], type: string) => input.filter((item) => typeOf(item) === type);
const partsOf = (item: Body): Body[] => [item.content, item.output].filter(Array.isArray).flat();

const rules: WireFormat["rules"] = {
  ...commonRules({
    path: "/v1/responses",
    parameters,
    functionsIn: ({ tools = [] }) => tools,
    replyFormatIn: (body) => body.text?.format,
  }),
  // https://github.com/skorokithakis/sysaidmin/issues/9
  model({ body: { model } }) {
    if (!models.includes(model))
      return invalid(`The requested model '${model}' does not exist.`, "model", "model_not_found");
  },
  // https://github.com/OpenHands/software-agent-sdk/issues/1837
  temperature({ body }) {
    if ((body.temperature ?? 1) === 1) return;
    const message = "Unsupported parameter: 'temperature' is not supported with this model.";
    return invalid(message, "temperature");
  },
  "type of content"({ body }) {
    for (const item of body.input) {
      const allowed = item.role === "assistant" ? /^(output_text|refusal)$/ : /^input_/;
      const part = partsOf(item).find(({ type }) => !allowed.test(type));
      if (part) return invalid(`Invalid value: '${part.type}'.`, "input", "invalid_value");
    }
  },
  // https://github.com/continuedev/continue/pull/11785
  "form of an id"({ body }) {
    for (const [i, item] of body.input.entries()) {
      const prefix = idPrefixes[typeOf(item)];
      if (!prefix || item.id === undefined || item.id.startsWith(prefix)) continue;
      const message = `Invalid 'input[${i}].id': '${item.id}'. Expected an ID that begins with '${prefix}'.`;
      return invalid(message, `input[${i}].id`, "invalid_value");
    }
  },
  // https://github.com/newo-ether/Agora/issues/141
  "reasoning without summary"({ body }) {
    const i = body.input.findIndex(({ type, summary }) => type === "reasoning" && !summary);
    if (i >= 0) return invalid(`Missing required parameter: 'input[${i}].summary'.`);
  },
  // https://github.com/can1357/oh-my-pi/issues/41
  "item not stored"({ body }) {
    const item = [
      ...itemsOf(body.input, "item_reference"),
      ...itemsOf(body.input, "reasoning"),
    ].find((each) => !each.encrypted_content);
    if (!item) return;
    const message = `Item with id '${item.id}' not found. Items are not persisted when \`store\` is set to false. Try again with \`store\` set to true, or remove this item from your input.`;
    return invalid(message, "input", undefined, 404);
  },
  // https://github.com/openai/codex/issues/8145
  "foreign encrypted content"({ body }, issued) {
    const item = itemsOf(body.input, "reasoning").find(
      (each) => !issued.has(each.encrypted_content),
    );
    if (!item) return;
    const message = `The encrypted content ${item.encrypted_content.slice(0, 4)}... could not be verified.`;
    return invalid(message, undefined, "invalid_encrypted_content");
  },
  // https://github.com/earendil-works/pi/issues/886
  "item without its reasoning"({ body }, issued) {
    for (const [i, item] of body.input.entries()) {
      const needed = issued.get(item.id);
      if (!needed || body.input.slice(0, i).some(({ id }) => id === needed)) continue;
      const message = `Item '${item.id}' of type '${typeOf(item)}' was provided without its required 'reasoning' item: '${needed}'.`;
      return invalid(message, "input");
    }
  },
  // https://github.com/continuedev/continue/issues/8933
  "reasoning without its following item"({ body: { input } }) {
    const isOutput = (item) =>
      item?.role === "assistant" || /^(function_call|reasoning)$/.test(item?.type);
    const item = input.find(({ type }, i) => type === "reasoning" && !isOutput(input[i + 1]));
    if (!item) return;
    const message = `Item '${item.id}' of type 'reasoning' was provided without its required following item.`;
    return invalid(message, "input");
  },
  // https://github.com/vercel/ai/issues/7883
  "repeated item"({ body: { input } }) {
    const item = input.find(({ id }, i) => id && input.findIndex((each) => each.id === id) < i);
    if (item) return invalid(`Duplicate item found with id ${item.id}.`, "input");
  },
  // https://github.com/openai/openai-agents-python/issues/673
  "call without output"({ body: { input } }) {
    const answered = itemsOf(input, "function_call_output").map(({ call_id }) => call_id);
    const call = itemsOf(input, "function_call").find(({ call_id }) => !answered.includes(call_id));
    if (call) return invalid(`No tool output found for function call ${call.call_id}.`, "input");
  },
  // https://github.com/continuedev/continue/issues/10092
  "output without call"({ body: { input } }) {
    const asked = itemsOf(input, "function_call").map(({ call_id }) => call_id);
    const lone = itemsOf(input, "function_call_output").find(
      (each) => !asked.includes(each.call_id),
    );
    if (!lone) return;
    const message = `No tool call found for function call output with call_id ${lone.call_id}.`;
    return invalid(message, "input");
  },
};

/**
 * A tool that does not say `strict: false` is made strict, and the model then has to write every
 * optional argument. See https://github.com/0xPlaygrounds/rig/issues/2477.
 */
function withStrictArguments(reply: Reply, tools: Body[] = []): Reply {
  const calls = reply.calls?.map(({ name, args }) => {
    const tool = tools.find((each) => each.name === name);
    const keys = tool?.strict === false ? [] : Object.keys(tool?.parameters.properties ?? {});
    return { name, args: { ...Object.fromEntries(keys.map((key) => [key, ""])), ...args } };
  });
  return { ...reply, calls };
}

const stream: WireFormat["stream"] = (reply, { request: { body }, usage, issue }) => {
  let sequence = 0;
  const event = (type, fields) =>
    sse({ type: `response.${type}`, sequence_number: sequence++, ...fields });
  const head = { id: issue("resp_"), object: "response", created_at: 1, model: body.model };
  const begun = { response: { ...head, status: "in_progress", output: [], usage: null } };
  const frames: Stream["frames"] = [event("created", begun), event("in_progress", begun)];
  const output = [];
  const addItem = (whole, empty, framesAt) => {
    const output_index = output.push(whole) - 1;
    frames.push(
      event("output_item.added", { output_index, item: { ...whole, ...empty } }),
      ...framesAt({ item_id: whole.id, output_index }),
      event("output_item.done", { output_index, item: whole }),
    );
  };

  const addReasoning = (text: string) => {
    // OpenAI now sends the encrypted content unasked, but a server of the older kind does not.
    const isIncluded = body.include?.includes("reasoning.encrypted_content");
    const encrypted_content = isIncluded ? issue("gAAAAA") : undefined;
    // The reasoning has no text unless the request asks for a summary, which comes in several parts.
    const texts = body.reasoning?.summary ? ["**Planning**", text] : [];
    const summary = texts.map((text) => ({ type: "summary_text", text }));
    const item = { id: issue("rs_"), type: "reasoning", summary, encrypted_content };
    // Only the finished item has the encrypted content that will be accepted.
    const begun = { summary: [], encrypted_content: encrypted_content?.slice(0, 10) };
    addItem(item, begun, (place) =>
      summary.flatMap((part, summary_index) => {
        const of = (type, fields) =>
          event(`reasoning_summary_${type}`, { ...place, summary_index, ...fields });
        return [
          of("part.added", { part: { ...part, text: "" } }),
          ...inTwoPieces(part.text, "mid-reasoning", (delta) => of("text.delta", { delta })),
          of("text.done", { text: part.text }),
          of("part.done", { part }),
        ];
      }),
    );
    return item;
  };

  const reasoning = reply.reasoning ? addReasoning(reply.reasoning) : undefined;
  if (reply.text) {
    const part = { type: "output_text", annotations: [], text: reply.text };
    const item = { id: issue("msg_", reasoning?.id), type: "message", role: "assistant" };
    const whole = { ...item, status: "completed", content: [part] };
    addItem(whole, { status: "in_progress", content: [] }, (place) => {
      const of = (type, fields) => event(type, { ...place, content_index: 0, ...fields });
      return [
        of("content_part.added", { part: { ...part, text: "" } }),
        ...inTwoPieces(part.text, "mid-text", (delta) => of("output_text.delta", { delta })),
        of("output_text.done", { text: part.text }),
        of("content_part.done", { part }),
      ];
    });
  }
  if (reply.laterReasoning) addReasoning(reply.laterReasoning);
  for (const { name, json, isCut } of writtenCalls(withStrictArguments(reply, body.tools))) {
    const item = {
      id: issue("fc_", reasoning?.id),
      type: "function_call",
      call_id: issue("call_"),
    };
    const whole = { ...item, name, arguments: json, status: isCut ? "incomplete" : "completed" };
    addItem(whole, { status: "in_progress", arguments: "" }, (place) => {
      const of = (type, fields) =>
        event(`function_call_arguments.${type}`, { ...place, ...fields });
      return [
        ...inTwoPieces(json, "mid-call", (delta) => of("delta", { delta })),
        of("done", { arguments: json }),
      ];
    });
  }

  const reason = { length: "max_output_tokens", filter: "content_filter" }[reply.ending];
  const status = reason ? "incomplete" : "completed";
  const counts = {
    input_tokens: usage.input,
    input_tokens_details: { cached_tokens: usage.cached },
    output_tokens: usage.output,
    output_tokens_details: { reasoning_tokens: usage.reasoning },
    total_tokens: usage.input + usage.output,
  };
  const incomplete_details = reason ? { reason } : null;
  const response = { ...head, status, incomplete_details, output, usage: counts };
  frames.push({ point: "before-end" }, event(status, { response }));
  return { frames, reasoning: reasoning?.encrypted_content };
};

const failedResponse = { id: "resp_failed", object: "response", created_at: 1, model: models[0] };

/** See https://github.com/openai/codex/pull/4675 for the form of this event. */
function failure(code: string, message: string): string {
  const response = { ...failedResponse, status: "failed", error: { code, message }, usage: null };
  return sse({ type: "response.failed", sequence_number: 99, response });
}

/** This API reports some refusals inside a stream that began with the status 200. */
function failedStream(events: string): Answer {
  const created = sse({ type: "response.created", sequence_number: 0, response: failedResponse });
  return { status: 200, headers: { "content-type": "text/event-stream" }, body: created + events };
}

/** An `error` event may come before `response.failed`. */
export function rateLimitInStream(seconds: number): Answer {
  const { error } = common.rateLimit(seconds).body;
  const first = sse({ type: "error", sequence_number: 1, error });
  return failedStream(first + failure(error.code, error.message));
}

export const openAiResponses: WireFormat = {
  ...common,
  models,
  rules,
  stream,
  overflow: () =>
    failedStream(
      failure(
        "context_length_exceeded",
        "Your input exceeds the context window of this model. Please adjust your input and try again.",
      ),
    ),
  streamError: { text: failure("server_error", serverError.message), reason: serverError.message },
  read: ({ tools = [], instructions, input, ...settings }) => ({
    blocks: toBlocks([...tools, instructions, ...input]),
    settings,
    reasoning: itemsOf(input, "reasoning").map((item) => item.encrypted_content),
    results: itemsOf(input, "function_call_output").map(({ output }) => JSON.stringify(output)),
    images: input.flatMap(partsOf).flatMap((part) => part.image_url ?? []),
    outputLimit: settings.max_output_tokens,
    replySchema: settings.text?.format?.schema,
  }),
};
