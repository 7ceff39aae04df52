import { type AnyActorLogic, fromPromise, type PromiseActorLogic } from "xstate";
import type { Json } from "../../../protocol/json.ts";
import type { ModelReply } from "../../../store/session/entries.ts";
import type { ArgsOf, InputOf, Plugin, ResultOf } from "../../plugin/definition.ts";

export interface ModelInput<Tool = string> {
  /** One of the config's `models`. */
  model?: string;
  /** Replaces the config's system text. */
  system?: string;
  /** The tools that it may call. The default is all, or none with a schema or no history. */
  tools?: Tool[];
  /** One more message from the user. */
  prompt?: string;
  /** With `false`, it sees only `prompt`, and leaves no trace in the conversation. */
  history?: boolean;
}

/** Given to the `tool` step as it is, its result goes back to the model. */
export type ModelCall = { name: string; args: Json; asked: string | undefined };

export type ModelOutput = { text: string; calls: ModelCall[]; finish: ModelReply["finish"] };

export interface AgentInput extends Pick<ModelInput, "model" | "system" | "tools"> {
  prompt: string;
  /** One of this agent's `agents`. The default is the built-in loop. */
  agent?: string;
}

/** `output` is that of its chart, if it reached a final state. */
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

/** What a durable actor stands for. */
export type Step =
  { kind: "model"; schema?: object } | { kind: "tool"; name?: string } | { kind: "agent" };

// By a shared symbol, so that an agent from a package with its own copy of Logos is understood.
const stepKey = Symbol.for("logos.step");

export function stepOf(logic: AnyActorLogic): Step | undefined {
  return (logic as { [stepKey]?: Step })[stepKey];
}

function durable(step: Step, more: object = {}): Untyped {
  const outsideLogos = fromPromise(() =>
    Promise.reject(new Error("A durable step runs only inside a Logos session.")),
  );
  return Object.assign(outsideLogos, { [stepKey]: step }, more);
}

/**
 * The durable actors, for `setup({ actors: steps })`. They lend a chart their types, and the
 * session does their work. `steps as Steps<typeof plugin>` checks the inputs of its tools.
 */
export const steps: Steps<Untyped> = {
  model: durable(
    { kind: "model" },
    { returning: (schema: object) => durable({ kind: "model", schema }) },
  ),
  tool: durable({ kind: "tool" }, { named: (name: string) => durable({ kind: "tool", name }) }),
  agent: durable({ kind: "agent" }),
};
