// The steps as a chart's author sees them. Each is a placeholder actor that carries a
// `StepDefinition`. The interpreter never runs the placeholder, but hands it to a `StepRunner`. To
// add a type of step, see ../steps/step-runner.ts.
import { type AnyActorLogic, fromPromise, type PromiseActorLogic } from "xstate";
import type { Json } from "../../../protocol/json.ts";
import type { ModelReply } from "../../../store/session/entries.ts";
import type { ArgsOf, InputOf, Plugin, ResultOf } from "../../plugin/definition.ts";

export interface ModelInput<Tool = string> {
  /** The name of one of the config's `models`. The default is the config's `model`. */
  model?: string;
  /** The system text. The default is the config's. */
  system?: string;
  /** The tools that the model may call. The default is all, or none with a schema or no history. */
  tools?: Tool[];
  /** One more message from the user, added after the conversation. The default is none. */
  prompt?: string;
  /** If false, the model sees only `prompt`, and the conversation is left as it is. The default is true. */
  history?: boolean;
}

/**
 * A tool call that the model asked for. Pass it unchanged to the `tool` step, and its result goes
 * back to the model. `asked` identifies the call within the model's reply.
 */
export type ModelCall = { name: string; args: Json; asked: string | undefined };

export type ModelOutput = { text: string; calls: ModelCall[]; finish: ModelReply["finish"] };

export interface AgentInput extends Pick<ModelInput, "model" | "system" | "tools"> {
  prompt: string;
  /** The name of one of this agent's `agents`. The default is the built-in loop. */
  agent?: string;
}

/** `output` is the output of the sub-agent's chart, if that reached a final state. */
export type AgentOutput = { session: string; text: string; output?: Json };

// biome-ignore lint/suspicious/noExplicitAny: with no plugin's type there is nothing to go by.
type Untyped = any;
type AnyPlugin = Pick<Plugin<Untyped, Untyped>, "tools">;
type NamesOf<P extends AnyPlugin> = P extends unknown ? keyof P["tools"] & string : never;
type ToolOf<P extends AnyPlugin, Name> = P extends unknown
  ? Name extends keyof P["tools"]
    ? P["tools"][Name]
    : never
  : never;
type WithArgs<Args> = object extends Args ? { args?: Args } : { args: Args };
type CallTo<P extends AnyPlugin> = {
  [Name in NamesOf<P>]: { name: Name } & WithArgs<InputOf<ToolOf<P, Name>>>;
}[NamesOf<P>];

/** The durable actors, with the tools of the plugins `P`. */
export type Steps<P extends AnyPlugin> = {
  model: ModelActor<P>;
  tool: ToolActor<P>;
  agent: PromiseActorLogic<AgentOutput, AgentInput>;
};

type ModelActor<P extends AnyPlugin> = PromiseActorLogic<
  ModelOutput,
  ModelInput<NamesOf<P>> | undefined
> & {
  /** A model step whose output is the reply as JSON, checked against a zod or JSON schema. */
  returning<Schema extends object>(
    schema: Schema,
  ): PromiseActorLogic<ArgsOf<Schema>, ModelInput<NamesOf<P>> | undefined>;
};

type ToolActor<P extends AnyPlugin> = PromiseActorLogic<Untyped, CallTo<P> | ModelCall> & {
  /** A step for one tool, whose input is that tool's arguments. */
  named<Name extends NamesOf<P>>(
    name: Name,
  ): PromiseActorLogic<ResultOf<ToolOf<P, Name>>, InputOf<ToolOf<P, Name>>>;
};

/** Which step a placeholder actor stands for. */
export type StepDefinition =
  { kind: "model"; schema?: object } | { kind: "tool"; name?: string } | { kind: "agent" };

// A registered symbol, so that steps from another installed copy of Logos are recognised too.
const stepKey = Symbol.for("logos.step");

export function stepOf(logic: AnyActorLogic): StepDefinition | undefined {
  return (logic as { [stepKey]?: StepDefinition })[stepKey];
}

function placeholderFor(step: StepDefinition, more: object = {}): Untyped {
  const outsideLogos = fromPromise(() =>
    Promise.reject(new Error("A durable step runs only inside a Logos session.")),
  );
  return Object.assign(outsideLogos, { [stepKey]: step }, more);
}

/**
 * The durable actors, for `setup({ actors: steps })`. The session records each one's call and
 * result, so a step survives a crash. `steps as Steps<typeof plugin>` type-checks the inputs of that
 * plugin's tools.
 */
export const steps: Steps<Untyped> = {
  model: placeholderFor(
    { kind: "model" },
    { returning: (schema: object) => placeholderFor({ kind: "model", schema }) },
  ),
  tool: placeholderFor(
    { kind: "tool" },
    { named: (name: string) => placeholderFor({ kind: "tool", name }) },
  ),
  agent: placeholderFor({ kind: "agent" }),
};
