// The interface behind which each provider's API is imitated, and the helpers that the imitations
// share. They follow the providers' documentation and their users' error reports, and use none of
// Logos's code. A rule whose comment gives no address has not been confirmed from a source.

// biome-ignore lint/suspicious/noExplicitAny: a request's body is whatever the client chose to send.
export type Body = any;

export interface Request {
  url: string;
  headers: Record<string, string | string[] | undefined>;
  body: Body;
}

/** A whole HTTP response. A `body` that is not a string is sent as JSON. */
export interface Answer {
  status: number;
  headers?: Record<string, string>;
  body: Body;
}

/** What the model says, in no provider's form. */
export interface Reply {
  reasoning?: string;
  text?: string;
  /** More reasoning, after the text. Only Anthropic and OpenAI's Responses API send it. */
  laterReasoning?: string;
  calls?: { name: string; args: object }[];
  /** With `length`, the last call breaks off in the middle of its arguments. */
  ending?: "length" | "filter";
}

/** `input` includes `cached` and `written`, and `output` includes `reasoning`. */
export type Usage = Record<"input" | "cached" | "written" | "output" | "reasoning", number>;

/** The signatures and ids that a server has given out, each with what it belongs to. */
export type Issued = Pick<Map<string, string | undefined>, "has" | "get">;

export interface ReplyContext {
  request: Request;
  usage: Usage;
  /** Returns a new signature or id that begins with `prefix`, and adds it to `Issued`. */
  issue(prefix: string, belongsTo?: string): string;
}

/** A place at which a stream can be stopped. `mid-call` is in the last call of the reply. */
export type StreamPoint = "mid-reasoning" | "mid-text" | "mid-call" | "before-end";

export interface Stream {
  /** The text of the stream, with a mark at each place where it can be stopped. */
  frames: (string | { point: StreamPoint })[];
  /** The value that carries this reply's reasoning when a later request sends it back. */
  reasoning: string | undefined;
}

/** One unit of a prompt, as a cache compares it. `json` has no cache marker in it. */
export interface Block {
  json: string;
  isBreakpoint?: boolean;
}

export type PromptCache = (blocks: Block[]) => Pick<Usage, "cached" | "written">;

/** Returns the provider's answer if the request breaks the rule. */
export type Rule = (request: Request, issued: Issued) => Answer | undefined;

export interface WireFormat {
  basePath: string;
  /** The first of them is the one that tests usually ask for. */
  models: string[];
  /** These are checked in order, so a rule may assume that the earlier ones hold. */
  rules: Record<string, Rule>;
  stream(reply: Reply, context: ReplyContext): Stream;
  createCache(): PromptCache;
  rateLimit(seconds: number): Answer;
  overflow(tokens: number, window: number): Answer;
  overloaded: Answer;
  /** The text with which the provider ends a stream that has failed, and the reason in it. */
  streamError: { text: string; reason: string };
  /** Reads from a request's body what the tests assert on. */
  read(body: Body): {
    blocks: Block[];
    /** The fields that are not part of the prompt. */
    settings: object;
    reasoning: string[];
    results: string[];
    /** Each image as a `data:` URL. */
    images: string[];
    outputLimit: number | undefined;
    replySchema: Body;
  };
}

export const tokensIn = (text = "") => Math.ceil(text.length / 4);

export const tokensInBlocks = (blocks: Block[]) =>
  blocks.reduce((sum, { json }) => sum + tokensIn(json), 0);

export const toBlocks = (values: unknown[]): Block[] =>
  values.filter(Boolean).map((value) => ({ json: JSON.stringify(value) }));

export function halves(text: string): [string, string] {
  const middle = Math.ceil(text.length / 2);
  return [text.slice(0, middle), text.slice(middle)];
}

/** Streams a text in two pieces, with a mark between them. */
export function inTwoPieces(text: string, point: StreamPoint, frame: (piece: string) => string) {
  const [first, second] = halves(text);
  return [frame(first), { point }, frame(second)];
}

/** Returns the text of each call's arguments, as far as the model gets in writing them. */
export function writtenCalls({ calls = [], ending }: Reply) {
  return calls.map(({ name, args }, i) => {
    const isCut = ending === "length" && i === calls.length - 1;
    const json = JSON.stringify(args);
    return { name, isCut, json: isCut ? halves(json)[0] : json };
  });
}

export const unknownKeyIn = (object: object | undefined, known: string) =>
  Object.keys(object ?? {}).find((key) => !known.split(/\s+/).includes(key));

/** Lists a schema and all the schemas inside it. */
export function schemasIn(schema: Body): Body[] {
  if (typeof schema !== "object" || schema === null) return [];
  const named = [schema.properties, schema.$defs].flatMap((each) => Object.values(each ?? {}));
  const listed = [schema.items, schema.anyOf, schema.oneOf, schema.allOf].flat();
  return [schema, ...[...named, ...listed].flatMap(schemasIn)];
}

export function findBrokenRule({ rules }: WireFormat, request: Request, issued: Issued) {
  for (const [rule, check] of Object.entries(rules)) {
    const answer = check(request, issued);
    if (answer) return { rule, answer };
  }
}
