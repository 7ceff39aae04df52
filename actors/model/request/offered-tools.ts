// The tools of a request, with names and schemas that every provider accepts. Every tool passes
// through here, whether a plugin in any language or an MCP server offers it. The transcript keeps
// each tool's own names, so calls are translated on the way in and on the way out.
import { createHash } from "node:crypto";
import type { LanguageModelV3FunctionTool } from "@ai-sdk/provider";
import { isObject, type Json } from "../../../protocol/json.ts";
import type { CallPart, ToolSpec } from "../../../store/session/entries.ts";
import { type Normalised, normalise } from "../../input-schema/for-models/normalise.ts";

/** What is done about a tool whose schema is refused: it is first loosened, and then left out. */
type Demotion = "loosened" | "leftOut";

/** Demotions by `OfferedTool.key`. */
export type Demotions = ReadonlyMap<string, Demotion>;

interface OfferedTool extends Normalised {
  ownName: string;
  name: string;
  description: string;
  /** Changes with the tool's schema, so that a tool which has been fixed is offered whole again. */
  key: string;
}

/** Gemini wants a letter or an underscore first. The rest is the rule of OpenAI and Anthropic. */
const acceptableName = /^[A-Za-z_][\w-]{0,63}$/;
/** Keywords that some providers refuse. llama.cpp refuses a `pattern` that lacks `^` and `$`. */
const oftenRefusedKeywords = [
  "pattern",
  "format",
  "$ref",
  "const",
  "prefixItems",
  "anyOf",
  "oneOf",
  "allOf",
];
const shortDescriptionChars = 1024;
const anyObject = { type: "object", properties: {} };

/** A session's list of tools is one object until it changes, so it is mended only once. */
const cache = new WeakMap<ToolSpec[], OfferedTools>();

export class OfferedTools {
  readonly #byOwnName: Map<string, OfferedTool>;
  readonly #byName: Map<string, OfferedTool>;

  static of(specs: ToolSpec[]): OfferedTools {
    const tools = cache.get(specs) ?? new OfferedTools(specs);
    cache.set(specs, tools);
    return tools;
  }

  private constructor(specs: ToolSpec[]) {
    const tools = specs.map(offer);
    this.#byOwnName = new Map(tools.map((tool) => [tool.ownName, tool]));
    this.#byName = new Map(tools.map((tool) => [tool.name, tool]));
  }

  get names(): string[] {
    return [...this.#byName.keys()];
  }

  /** A name that the model made up is mended too, or it would make every later request invalid. */
  shownName(ownName: string): string {
    return this.#byOwnName.get(ownName)?.name ?? nameFor(ownName);
  }

  shownArgs({ name, args }: CallPart): Json {
    const tool = this.#byOwnName.get(name);
    return tool && isObject(args) ? tool.shownArgs(args) : args;
  }

  /** Translates a model's call back to the tool's own name and names of arguments. */
  ownCall(call: CallPart): CallPart {
    const tool = this.#byName.get(call.name) ?? this.#byOwnName.get(call.name);
    if (!tool || !isObject(call.args)) return call;
    return { ...call, name: tool.ownName, args: tool.ownArgs(call.args) };
  }

  toSdkTools(demotions: Demotions, shortDescriptions: boolean): LanguageModelV3FunctionTool[] {
    return this.#remaining(demotions).map(({ name, description, schema, key }) => {
      const loosened = demotions.has(key);
      const text = loosened
        ? `${description}\nIts arguments must fit this JSON Schema: ${JSON.stringify(schema)}`.trim()
        : description;
      return {
        type: "function",
        name,
        description: shortDescriptions ? text.slice(0, shortDescriptionChars).toWellFormed() : text,
        inputSchema: (loosened ? anyObject : schema) as LanguageModelV3FunctionTool["inputSchema"],
      };
    });
  }

  /**
   * The tools whose schemas a refusal in these words blames, by their place in the request or by
   * name. If it does not say whose schema, these are the tools that use a keyword which it names,
   * or failing that, all that are not yet loosened.
   */
  blamedBy(words: string, demotions: Demotions): OfferedTool[] {
    if (!/schema|parameters|grammar|function_declarations/i.test(words)) return [];
    const tools = this.#remaining(demotions);
    // Gemini's paths begin with tools[0], whichever of its function_declarations is at fault.
    const [, index] =
      /function_declarations\[(\d+)/.exec(words) ?? /\btools[.[](\d+)/.exec(words) ?? [];
    const quoted = /\b(?:function|tool) \\*['"`]([\w-]+)/i.exec(words)?.[1];
    const blamed = tools.find(({ name }) => name === quoted) ?? tools[Number(index)];
    if (blamed) return [blamed];
    const aboutTools = /\b(tools?|functions?|grammar)\b|json.schema/i.test(words);
    const suspects = aboutTools ? tools.filter(({ key }) => !demotions.has(key)) : [];
    const named = oftenRefusedKeywords.filter((each) =>
      words.toLowerCase().includes(each.toLowerCase()),
    );
    const using = suspects.filter(({ schema }) =>
      named.some((keyword) => JSON.stringify(schema).includes(`"${keyword}":`)),
    );
    return using.length > 0 ? using : suspects;
  }

  #remaining(demotions: Demotions): OfferedTool[] {
    return [...this.#byName.values()].filter(({ key }) => demotions.get(key) !== "leftOut");
  }
}

function offer({ name: ownName, description, input }: ToolSpec): OfferedTool {
  const key = digestOf(JSON.stringify([ownName, input]));
  // A client in another language may register any schema, and its calls are objects in any case.
  const normalised = normalise({ ...input, type: "object" });
  return { ...normalised, ownName, name: nameFor(ownName), description, key };
}

/** The digest keeps a mended name apart from every other, whichever tools are offered beside it. */
function nameFor(name: string): string {
  if (acceptableName.test(name)) return name;
  const stem = name.replace(/[^\w-]/g, "_").replace(/^(?![A-Za-z_])/, "_");
  return `${stem.slice(0, 57)}_${digestOf(name).slice(0, 6)}`;
}

function digestOf(text: string): string {
  return createHash("sha256").update(text).digest("hex");
}
