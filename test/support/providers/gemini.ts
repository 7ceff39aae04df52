// Imitates the Gemini API's `streamGenerateContent`. Gemini 3 and Gemini 2.5 differ in what they demand,
// so some rules depend on the model that the address names.
import { apiKey } from "../model-server.ts";
import { prefixCache } from "./prompt-cache.ts";
import {
  type Answer,
  type Body,
  halves,
  inTwoPieces,
  type Stream,
  schemasIn,
  toBlocks,
  unknownKeyIn,
  type WireFormat,
} from "./wire-format.ts";

const models = ["gemini-3-pro-preview", "gemini-2.5-flash"];
const fields = {
  request: `contents systemInstruction tools toolConfig generationConfig safetySettings cachedContent
    serviceTier`,
  generationConfig: `maxOutputTokens temperature topP topK seed stopSequences candidateCount
    presencePenalty frequencyPenalty responseMimeType responseSchema responseJsonSchema
    responseModalities thinkingConfig mediaResolution`,
  part: "text inlineData fileData functionCall functionResponse thought thoughtSignature",
  schema: `type format title description nullable enum items minItems maxItems properties required
    minProperties maxProperties minLength maxLength pattern example anyOf propertyOrdering default
    minimum maximum`,
};
/** Gemini accepts this in place of a signature, on a call that it did not make. */
const placeholderSignature = "skip_thought_signature_validator";

function answer(code: number, status: string, message: string, details?: object[]): Answer {
  return { status: code, body: { error: { code, message, status, details } } };
}
const invalid = (message: string, details?) => answer(400, "INVALID_ARGUMENT", message, details);
const detail = (type: string, more) => ({
  "@type": `type.googleapis.com/google.rpc.${type}`,
  ...more,
});
const unknownName = (key: string, path: string) =>
  invalid(`Invalid JSON payload received. Unknown name "${key}" at '${path}': Cannot find field.`);
const overloaded = answer(503, "UNAVAILABLE", "The model is overloaded. Please try again later.");

const modelIn = (url: string) =>
  /^\/v1beta\/models\/([^/:]+):streamGenerateContent\?alt=sse$/.exec(url)?.[1];
const isGemini3 = (url: string) => modelIn(url).startsWith("gemini-3");
const partsIn = ({ contents }: Body): Body[] => contents.flatMap(({ parts }) => parts);
const having = (key: string, content: Body): Body[] =>
  content?.parts.filter((part) => part[key]) ?? [];
const declarationsIn = ({ tools = [] }: Body): Body[] =>
  tools.flatMap((tool) => tool.functionDeclarations ?? []);

/** Lists the schemas that must keep to Gemini's subset. The fields named `…JsonSchema` need not. */
function subsetSchemasIn(body: Body) {
  const roots = declarationsIn(body).map(({ parameters }, i) => [
    `tools[0].function_declarations[${i}].parameters`,
    parameters,
  ]);
  roots.push(["generation_config.response_schema", body.generationConfig?.responseSchema]);
  return roots.flatMap(([path, root]) => schemasIn(root).map((schema) => ({ path, schema })));
}

const rules: WireFormat["rules"] = {
  address({ url }) {
    if (!modelIn(url)) return { status: 404, headers: { "content-type": "text/html" }, body: "" };
  },
  // https://github.com/continuedev/continue/issues/10290
  key({ headers }) {
    if (headers["x-goog-api-key"] === apiKey) return;
    const info = detail("ErrorInfo", { reason: "API_KEY_INVALID", domain: "googleapis.com" });
    return invalid("API key not valid. Please pass a valid API key.", [info]);
  },
  // https://github.com/wwardaww/gnome-gemini-ai/issues/21
  model({ url }) {
    if (models.includes(modelIn(url))) return;
    const message = `models/${modelIn(url)} is not found for API version v1beta, or is not supported for generateContent. Call ListModels to see the list of available models and their supported methods.`;
    return answer(404, "NOT_FOUND", message);
  },
  "unknown field"({ body }) {
    const places = [
      ["", body, fields.request],
      ["generation_config", body.generationConfig, fields.generationConfig],
      ...partsIn(body).map((part) => ["contents.parts", part, fields.part]),
    ];
    for (const [path, object, known] of places) {
      const key = unknownKeyIn(object, known);
      if (key) return unknownName(key, path);
    }
  },
  // https://github.com/openswarm-ai/openswarm/issues/24
  "schema keyword"({ body }) {
    for (const { path, schema } of subsetSchemasIn(body)) {
      const key = unknownKeyIn(schema, fields.schema);
      if (key) return unknownName(key, path);
    }
  },
  // https://github.com/taylorwilsdon/google_workspace_mcp/issues/1099
  "list of types"({ body }) {
    const bad = subsetSchemasIn(body).find(({ schema }) => Array.isArray(schema.type));
    if (!bad) return;
    return invalid(
      `Invalid JSON payload received. Unknown name "type" at '${bad.path}': Proto field is not repeating, cannot start list.`,
    );
  },
  // https://github.com/cline/cline/issues/7339
  "array without items"({ body }) {
    const isBare = ({ schema }) => /^array$/i.test(schema.type) && !schema.items;
    const bad = subsetSchemasIn(body).find(isBare);
    if (bad) return invalid(`* GenerateContentRequest.${bad.path}.items: missing field.\n`);
  },
  // https://github.com/kaitranntt/ccs/issues/25
  "function name"({ body }) {
    const i = declarationsIn(body).findIndex(({ name }) => !/^[a-z_][\w.:-]{0,63}$/i.test(name));
    if (i < 0) return;
    return invalid(
      `* GenerateContentRequest.tools[0].function_declarations[${i}].name: Invalid function name. Must start with a letter or an underscore. Must be alphameric (a-z, A-Z, 0-9), underscores (_), dots (.), colons (:), or dashes (-), with a maximum length of 64.\n`,
    );
  },
  // https://github.com/google-gemini/gemini-cli/issues/19083
  "too many functions"({ body }) {
    if (declarationsIn(body).length <= 512) return;
    return invalid(
      "The GenerateContentRequest proto is invalid:\n  * tools[0].function_declarations: [FIELD_INVALID] At most 512 function declarations can be specified.",
    );
  },
  // https://github.com/googleapis/python-genai/issues/867
  "functions with a JSON reply"({ url, body }) {
    const wantsJson = body.generationConfig?.responseMimeType === "application/json";
    if (wantsJson && declarationsIn(body).length > 0 && !isGemini3(url))
      return invalid(
        "Function calling with a response mime type: 'application/json' is unsupported",
      );
  },
  // https://github.com/egoist/chatwise-releases/issues/250
  "no parts"({ body }) {
    const i = body.contents.findIndex(({ parts }) => parts.length === 0);
    if (i < 0) return;
    return invalid(
      `* GenerateContentRequest.contents[${i}].parts: contents.parts must not be empty.\n`,
    );
  },
  // https://github.com/glowingjade/obsidian-smart-composer/issues/218
  "empty text"({ body }) {
    const parts = [...partsIn(body), ...(body.systemInstruction?.parts ?? [])];
    if (!parts.some(({ text, thoughtSignature }) => text === "" && !thoughtSignature)) return;
    return invalid(
      "Unable to submit request because it has an empty text parameter. Add a value to the parameter and try again.",
    );
  },
  // https://github.com/crewAIInc/crewAI/pull/6973
  roles({ body: { contents } }) {
    const areKnown = contents.every(({ role }) => /^(user|model)$/.test(role));
    if (!areKnown || contents.at(-1)?.role !== "user")
      return invalid("Please use a valid role: user, model. Requests must end with a user turn.");
  },
  // https://github.com/google-gemini/gemini-cli/issues/11814
  "call out of turn"({ body: { contents } }) {
    const isMisplaced = (each, i) =>
      having("functionCall", each).length > 0 && contents[i - 1]?.role !== "user";
    if (!contents.some(isMisplaced)) return;
    return invalid(
      "Please ensure that function call turn comes immediately after a user turn or after a function response turn.",
    );
  },
  // https://github.com/langchain-ai/langchain/issues/27799
  "response out of turn"({ body: { contents } }) {
    const isMisplaced = (each, i) =>
      having("functionResponse", each).length > 0 &&
      having("functionCall", contents[i - 1]).length === 0;
    if (!contents.some(isMisplaced)) return;
    return invalid(
      "Please ensure that function response turn comes immediately after a function call turn.",
    );
  },
  // https://github.com/google-gemini/gemini-cli/issues/5443
  "count of responses"({ body: { contents } }) {
    const isAnswered = (each, i) =>
      having("functionCall", each).length === having("functionResponse", contents[i + 1]).length;
    if (contents.every(isAnswered)) return;
    return invalid(
      "Please ensure that the number of function response parts is equal to the number of function call parts of the function call turn.",
    );
  },
  // https://github.com/maximhq/bifrost/pull/4202
  "image inside a response"({ url, body }) {
    if (!isGemini3(url) && partsIn(body).some((part) => part.functionResponse?.parts))
      return invalid("Multimodal function responses are not supported for this model.");
  },
  // https://github.com/decolua/9router/issues/4136
  "foreign signature"({ body }, issued) {
    const signatures = partsIn(body).flatMap((part) => part.thoughtSignature ?? []);
    if (signatures.some((each) => each !== placeholderSignature && !issued.has(each)))
      return invalid("Corrupted thought signature.");
  },
  // Only the first call of each step is checked, and only since the user's last message.
  // https://ai.google.dev/gemini-api/docs/thought-signatures
  "missing signature"({ url, body: { contents } }) {
    const start = contents.findLastIndex(
      ({ role, parts }) => role === "user" && parts.some((part) => !part.functionResponse),
    );
    for (const [i, content] of contents.entries()) {
      const [first] = having("functionCall", content);
      if (!isGemini3(url) || i < start || !first || first.thoughtSignature) continue;
      return invalid(
        `Function call is missing a thought_signature in functionCall parts. This is required for tools to work correctly, and missing thought_signature may lead to degraded model performance. Additional data, function call \`default_api:${first.functionCall.name}\` , position ${i + 1}.`,
      );
    }
  },
};

const event = (fields: object) => `data: ${JSON.stringify(fields)}\r\n\r\n`;

const stream: WireFormat["stream"] = (reply, { request: { url, body }, usage, issue }) => {
  const { reasoning, text, ending } = reply;
  const head = { modelVersion: modelIn(url), responseId: issue("r") };
  const soFar = { promptTokenCount: usage.input, totalTokenCount: usage.input };
  const chunk = (part, finishReason?, usageMetadata = soFar) => {
    const content = part && { parts: [part], role: "model" };
    return event({ candidates: [{ content, finishReason, index: 0 }], usageMetadata, ...head });
  };
  // A call arrives whole or not at all, and need not have an id.
  const calls = (reply.calls ?? []).slice(0, ending === "length" ? -1 : undefined);
  // The signature is on the first call, or else on an empty text at the end.
  const isSigned = calls.length > 0 || (reasoning && !ending && isGemini3(url));
  const thoughtSignature = isSigned ? issue("CiQB") : undefined;

  const frames: Stream["frames"] = [];
  if (reasoning && body.generationConfig?.thinkingConfig?.includeThoughts)
    frames.push(
      ...inTwoPieces(reasoning, "mid-reasoning", (text) => chunk({ text, thought: true })),
    );
  if (text) frames.push(...inTwoPieces(text, "mid-text", (text) => chunk({ text })));
  for (const [i, functionCall] of calls.entries()) {
    const [first, second] = halves(chunk({ functionCall, ...(i === 0 && { thoughtSignature }) }));
    frames.push(first, { point: "mid-call" }, second);
  }
  // `candidatesTokenCount` leaves out the thoughts, and a reply with calls also ends with STOP.
  const counts = {
    promptTokenCount: usage.input,
    cachedContentTokenCount: usage.cached || undefined,
    candidatesTokenCount: usage.output - usage.reasoning,
    thoughtsTokenCount: usage.reasoning || undefined,
    totalTokenCount: usage.input + usage.output,
  };
  const last = { text: "", ...(calls.length === 0 && { thoughtSignature }) };
  const reason = { length: "MAX_TOKENS", filter: "SAFETY" }[ending] ?? "STOP";
  frames.push(
    { point: "before-end" },
    chunk(ending === "filter" ? undefined : last, reason, counts),
  );
  return { frames, reasoning: thoughtSignature };
};

const oneEvent = (fields: object): Answer => ({
  status: 200,
  headers: { "content-type": "text/event-stream" },
  body: event({ ...fields, usageMetadata: { promptTokenCount: 5000, totalTokenCount: 5000 } }),
});

/** When a filter blocks the prompt itself, the stream has no candidate. */
export const blockedPrompt = oneEvent({ promptFeedback: { blockReason: "PROHIBITED_CONTENT" } });

/** When Gemini cannot parse the call that its model wrote, the candidate has no content. */
export const malformedCall = oneEvent({
  candidates: [{ content: {}, finishReason: "MALFORMED_FUNCTION_CALL", index: 0 }],
});

export const gemini: WireFormat = {
  basePath: "/v1beta",
  models,
  rules,
  stream,
  // https://ai.google.dev/gemini-api/docs/caching
  createCache: () => prefixCache({ minTokens: 4096 }),
  // https://github.com/browserbase/mcp-server-browserbase/issues/129
  rateLimit: (seconds) =>
    answer(
      429,
      "RESOURCE_EXHAUSTED",
      "You exceeded your current quota, please check your plan and billing details.",
      [detail("RetryInfo", { retryDelay: `${seconds}s` })],
    ),
  // https://github.com/google-gemini/gemini-cli/issues/4231
  overflow: (tokens, window) =>
    invalid(
      `The input token count (${tokens}) exceeds the maximum number of tokens allowed (${window}).`,
    ),
  overloaded,
  // The error is bare JSON and not an event. See https://github.com/vercel/ai/issues/5217.
  streamError: {
    text: `${JSON.stringify(overloaded.body, null, 2)}\n`,
    reason: overloaded.body.error.message,
  },
  read({ tools = [], systemInstruction, contents, ...settings }) {
    const parts = partsIn({ contents });
    const { maxOutputTokens, responseSchema, responseJsonSchema } = settings.generationConfig ?? {};
    return {
      blocks: toBlocks([systemInstruction, ...tools, ...contents]),
      settings,
      reasoning: parts
        .flatMap((part) => part.thoughtSignature ?? [])
        .filter((each) => each !== placeholderSignature),
      results: parts.flatMap((part) => JSON.stringify(part.functionResponse?.response) ?? []),
      images: parts
        .flatMap((part) => part.functionResponse?.parts ?? part)
        .flatMap(({ inlineData: image }) =>
          image ? `data:${image.mimeType};base64,${image.data}` : [],
        ),
      outputLimit: maxOutputTokens,
      replySchema: responseJsonSchema ?? responseSchema,
    };
  },
};
