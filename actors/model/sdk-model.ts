import { isDeepStrictEqual } from "node:util";
import type {
  LanguageModelV3,
  LanguageModelV3Prompt,
  LanguageModelV3StreamResult,
  SharedV3ProviderOptions,
  SharedV3Warning,
} from "@ai-sdk/provider";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import { untilAborted } from "../../protocol/stop.ts";
import type { ModelReply } from "../../store/session-entries.ts";
import { type Concession, concessionsFor, remedyOf, withConcessions } from "./concessions.ts";
import { classify, type Endpoint, wordsOf } from "./failures.ts";
import { type Asked, type Model, Retryable } from "./model.ts";
import { ReplyReader } from "./reply-reader.ts";
import { toPrompt } from "./request.ts";

export interface SdkSettings {
  provider: "openai-compatible" | "anthropic" | "module";
  maxOutputTokens?: number;
  temperature?: number;
  maxRetries: number;
  idleTimeoutMs: number;
  images: boolean;
  schemas: boolean;
}

export interface Source {
  sdk: LanguageModelV3;
  origin: string;
  endpoint: Endpoint;
  providerOptions?: SharedV3ProviderOptions;
}

type Opened = LanguageModelV3StreamResult & { conceded: Concession[] };

const maxWarnings = 100;

/** Asks a model of the AI SDK, and reads its stream. */
export class SdkModel implements Model {
  readonly maxRetries: number;
  readonly #source: Source;
  readonly #settings: SdkSettings;
  readonly #warned = new Set<string>();

  constructor(source: Source, settings: SdkSettings) {
    this.maxRetries = settings.maxRetries;
    this.#source = source;
    this.#settings = settings;
  }

  async reply(asked: Asked): Promise<ModelReply> {
    const { idleTimeoutMs } = this.#settings;
    const request = new AbortController();
    const stall = (): void =>
      request.abort(new Retryable(`The model sent nothing for ${idleTimeoutMs} ms.`));
    const idle = setTimeout(stall, idleTimeoutMs);
    asked.signal.addEventListener("abort", () => request.abort());
    try {
      const reading = this.#read({ ...asked, signal: request.signal }, idle);
      return await untilAborted(reading, request.signal);
    } catch (error) {
      throw classify(error, this.#source.endpoint);
    } finally {
      clearTimeout(idle);
      request.abort();
    }
  }

  async #read(asked: Asked, idle: NodeJS.Timeout): Promise<ModelReply> {
    const { stream, response, conceded } = await this.#open(asked, []);
    const type = response?.headers?.["content-type"] ?? "";
    if (/^(text\/html|application\/json)\b/.test(type)) {
      const advice = 'Check the "baseUrl", and that the server can stream.';
      throw new LogosError(
        "model_failed",
        `The model answered with ${type}, not a stream. ${advice}`,
      );
    }
    const reader = new ReplyReader(this.#settings.provider === "openai-compatible");
    for await (const part of stream) {
      idle.refresh();
      reader.add(part);
      if (part.type === "text-delta") asked.onText(part.delta);
      if (part.type === "stream-start") for (const each of part.warnings ?? []) this.#warn(each);
    }
    return withConcessions(reader.reply(this.#source.origin), conceded);
  }

  /** Each concession is made once at most, since a second time it changes nothing. */
  async #open(asked: Asked, conceded: Concession[]): Promise<Opened> {
    const { origin, endpoint } = this.#source;
    const spell = (...more: Concession[]): LanguageModelV3Prompt =>
      toPrompt(asked, { origin, images: this.#settings.images, conceded: [...conceded, ...more] });
    const prompt = spell();
    try {
      return { ...(await this.#send(prompt, asked)), conceded };
    } catch (error) {
      const failure = classify(error, endpoint);
      const wanted = hasCode(failure, "model_failed") ? concessionsFor(wordsOf(error)) : [];
      const next = wanted.find((each) => !isDeepStrictEqual(spell(each), prompt));
      if (!next) throw failure;
      asked.onRefusal(`${failure.message} ${remedyOf(next)}`);
      return this.#open(asked, [...conceded, next]);
    }
  }

  #send(
    prompt: LanguageModelV3Prompt,
    { context: { tools, schema }, signal }: Asked,
  ): PromiseLike<LanguageModelV3StreamResult> {
    const { sdk, providerOptions } = this.#source;
    const { maxOutputTokens, temperature, schemas } = this.#settings;
    return sdk.doStream({
      prompt,
      tools: tools.map(({ name, description, input }) => ({
        type: "function",
        name,
        description,
        inputSchema: input,
      })),
      responseFormat: schemas && schema ? { type: "json", schema } : undefined,
      maxOutputTokens,
      temperature,
      providerOptions,
      includeRawChunks: true,
      abortSignal: signal,
    });
  }

  /** This is the only way that the SDK tells of a setting that it has dropped or changed. */
  #warn(warning: SharedV3Warning): void {
    const { message, details, feature } = warning as Record<string, string | undefined>;
    const text = message ?? details ?? `${feature ?? "a setting"} is not supported`;
    if (this.#warned.has(text) || this.#warned.size >= maxWarnings) return;
    this.#warned.add(text);
    console.error(`${this.#source.endpoint.model}: ${text}`);
  }
}
