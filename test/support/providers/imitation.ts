// Serves one wire format on loopback. A request that breaks a rule gets the provider's own refusal, and
// any other gets the next step of the test's script, with its tokens counted and cached.
import { randomBytes } from "node:crypto";
import { EventEmitter, once } from "node:events";
import type { ServerResponse } from "node:http";
import { expect } from "vitest";
import { startModelServer } from "../model-server.ts";
import { anthropicMessages } from "./anthropic-messages.ts";
import { chatCompletions } from "./chat-completions.ts";
import { gemini } from "./gemini.ts";
import { openAiResponses } from "./openai-responses.ts";
import {
  type Answer,
  findBrokenRule,
  type Reply,
  type Request,
  type StreamPoint,
  tokensIn,
  tokensInBlocks,
  type Usage,
  type WireFormat,
} from "./wire-format.ts";

/** The wire formats, by the name of the `provider` that speaks each. */
export const wireFormats = {
  "openai-compatible": chatCompletions,
  anthropic: anthropicMessages,
  openai: openAiResponses,
  google: gemini,
};

/** Checks a request that a test answered by hand, so any signature counts as the provider's own. */
export function expectAcceptable(request: Request, provider = "openai-compatible") {
  const issued = { has: Boolean, get: () => undefined };
  expect(request.body.stream).toBe(true);
  expect(findBrokenRule(wireFormats[provider], request, issued)).toBeUndefined();
}

/** Where a reply stops, and what the server does there. With `hold` it leaves the connection open. */
export interface Stop {
  at: StreamPoint | "start" | "end";
  how: "hold" | "end" | "reset" | "error";
}

type Step = (Reply & { stop?: Stop }) | Answer;

export interface Exchange extends Request, ReturnType<WireFormat["read"]> {
  at: number;
  /** The rule that the request broke, with the provider's answer. */
  refusal?: { rule: string; answer: Answer };
  /** These two are set only if the reply was sent whole. */
  usage?: Usage;
  issuedReasoning?: string;
}

export class Imitation {
  readonly format: WireFormat;
  exchanges: Exchange[] = [];
  /** A prompt of more tokens than this is refused. */
  window = Infinity;
  readonly #server;
  readonly #issued = new Map<string, string | undefined>();
  readonly #events = new EventEmitter();
  #cache;
  #nextStep: (exchange: Exchange) => Step | undefined = () => undefined;

  static async start(format: WireFormat) {
    return new Imitation(format, await startModelServer());
  }

  private constructor(format: WireFormat, server) {
    this.format = format;
    this.#server = server;
    this.reset();
  }

  get baseUrl(): string {
    return new URL(this.format.basePath, this.#server.model().baseUrl).href;
  }

  /** Forgets the exchanges, the cache, the window and the script. */
  reset() {
    this.exchanges = [];
    this.window = Infinity;
    this.#cache = this.format.createCache();
    this.replyWith();
    this.#server.replyBy(() => (response) => this.#answer(this.#server.requests.pop(), response));
  }

  /** Sets what the next requests get. A request that is refused uses up no step. */
  replyWith(...steps: Step[]) {
    this.#nextStep = () => steps.shift();
  }

  replyBy(choose: (exchange: Exchange) => Step) {
    this.#nextStep = choose;
  }

  /** Resolves when the next reply that is held has been written as far as its stop. */
  async nextHold() {
    await once(this.#events, "hold");
  }

  close() {
    this.#server.close();
  }

  #answer({ url, headers, body, at }, response: ServerResponse) {
    const { format } = this;
    const request = { url, headers, body };
    const refusal = findBrokenRule(format, request, this.#issued);
    const exchange: Exchange = { ...request, ...format.read(body), at, refusal };
    this.exchanges.push(exchange);
    if (refusal) return send(response, refusal.answer);
    const tokens = tokensInBlocks(exchange.blocks);
    if (tokens > this.window) return send(response, format.overflow(tokens, this.window));
    const step = this.#nextStep(exchange) ?? noStep;
    if ("status" in step) return send(response, step);
    this.#stream(step, exchange, response);
  }

  #stream(step: Reply & { stop?: Stop }, exchange: Exchange, response: ServerResponse) {
    const usage = this.#count(step, exchange);
    const issue = (prefix: string, belongsTo?: string) => {
      const value = prefix + randomBytes(12).toString("hex");
      this.#issued.set(value, belongsTo);
      return value;
    };
    const { frames, reasoning } = this.format.stream(step, { request: exchange, usage, issue });
    const { at, how } = step.stop ?? { at: "end", how: "end" };
    if (at === "end") Object.assign(exchange, { usage, issuedReasoning: reasoning });
    const onHold = () => this.#events.emit("hold");
    if (at === "start") return onHold();

    const length = at === "end" ? frames.length : frames.findLastIndex((each) => each.point === at);
    if (length < 0) return send(response, { ...noStep, body: `The reply has no point "${at}".` });
    const text = frames
      .slice(0, length)
      .filter((each) => typeof each === "string")
      .join("");
    response.writeHead(200, { "content-type": "text/event-stream" });
    if (how === "reset") response.write(text, () => response.destroy());
    else if (how === "error") response.end(text + this.format.streamError.text);
    else if (how === "end") response.end(text);
    else if (at === "end") response.end(text, onHold);
    else response.write(text, onHold);
  }

  #count({ reasoning: thought, text, calls, ending }: Reply, exchange: Exchange): Usage {
    const { blocks, outputLimit } = exchange;
    const reasoning = tokensIn(thought);
    const written = reasoning + tokensIn(text) + tokensIn(JSON.stringify(calls));
    const output = ending === "length" ? (outputLimit ?? written) : written;
    return { input: tokensInBlocks(blocks), ...this.#cache(blocks), output, reasoning };
  }
}

/** Logos neither retries this status nor changes its request for it, so the turn fails at once. */
const noStep: Answer = { status: 405, body: "The test has no reply for this request." };

function send(response: ServerResponse, { status, headers, body }: Answer) {
  response.writeHead(status, { "content-type": "application/json", ...headers });
  response.end(typeof body === "string" ? body : JSON.stringify(body, null, 2));
}
