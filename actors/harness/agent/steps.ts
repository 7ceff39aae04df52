// The steps as a chart's author sees them. Each is a placeholder actor that carries a
// `StepDefinition`. The interpreter never runs the placeholder, but hands it to a `StepRunner`. To
// add a type of step, see ../steps/step-runner.ts.
import {
  type AnyActorLogic,
  type AnyStateMachine,
  fromPromise,
  type InputFrom,
  type OutputFrom,
  type PromiseActorLogic,
} from "xstate";
import { isObject, type Json } from "../../../protocol/json.ts";
import type { ModelReply, UndoReport } from "../../../store/session/entries.ts";
import { type Traits, withTraits } from "../../chart/traits.ts";
import { assertValid } from "../../node/validate.ts";
import type { ArgsOf, InputOf, ResultOf } from "../../plugin/definition.ts";
import type { AnyPlugin, AsJson, NamesOf, ToolOf, Untyped } from "../../plugin/tool-types.ts";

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

export interface AgentInput<Name = string> extends Pick<ModelInput, "model" | "system" | "tools"> {
  prompt: string;
  /** The name of one of this agent's `agents`. The default is the built-in loop. */
  agent?: Name;
}

/** `output` is the output of the sub-agent's chart, if that reached a final state. */
export type AgentOutput = { session: string; text: string; output?: Json };

type WithArgs<Args> = object extends Args ? { args?: Args } : { args: Args };
type CallTo<P extends AnyPlugin> = {
  [Name in NamesOf<P>]: { name: Name } & WithArgs<InputOf<ToolOf<P, Name>>>;
}[NamesOf<P>];

type AnyAgents = Record<string, { machine: AnyStateMachine }>;

/** The durable actors, with the tools of the plugins `P` and the sub-agents in `Agents`. */
export type Steps<P extends AnyPlugin, Agents extends AnyAgents = AnyAgents> = {
  model: ModelActor<P>;
  tool: ToolActor<P>;
  agent: PromiseActorLogic<AgentOutput, AgentInput<keyof Agents & string>>;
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

/** An action that marks a point in the session, with the step that takes back the calls since then. */
export interface Savepoint {
  (): void;
  undo: PromiseActorLogic<UndoReport, void>;
}

/** Which step a placeholder actor stands for. */
export type StepDefinition =
  | { kind: "model"; schema?: object }
  | { kind: "tool" | "agent"; name?: string }
  | { kind: "undo"; savepoint: string };

// A registered symbol, so that steps from another installed copy of Logos are recognised too.
const stepKey = Symbol.for("logos.step");

export function stepOf(logic: AnyActorLogic | undefined): StepDefinition | undefined {
  return (logic as { [stepKey]?: StepDefinition } | undefined)?.[stepKey];
}

function placeholderFor(step: StepDefinition, more: object = {}, traits: Traits = {}): Untyped {
  const outsideLogos = fromPromise(() =>
    Promise.reject(new Error("A durable step runs only inside a Logos session.")),
  );
  return withTraits(Object.assign(outsideLogos, { [stepKey]: step }, more), traits);
}

/**
 * The durable actors, for `setup({ actors: steps })`. The session records each one's call and
 * result, so a step survives a crash. `steps as Steps<typeof plugin>` type-checks the inputs of that
 * plugin's tools.
 */
export const steps: Steps<Untyped, Untyped> = {
  model: placeholderFor(
    { kind: "model" },
    { returning: (schema: object) => placeholderFor({ kind: "model", schema }) },
  ),
  tool: placeholderFor(
    { kind: "tool" },
    { named: (name: string) => placeholderFor({ kind: "tool", name }) },
  ),
  agent: placeholderFor({ kind: "agent" }, {}, { takesEvents: true }),
};

/**
 * Returns a step that runs one of an agent's `agents`, with the input and the output of its machine.
 *
 * @example
 * const agents = { upgrader };
 * const machine = setup({ actors: { upgrade: subAgent(agents, "upgrader") } }).createMachine({ … });
 * export default defineAgent({ machine, agents });
 */
export function subAgent<Agents extends AnyAgents, Name extends keyof Agents & string>(
  agents: Agents,
  name: Name,
): PromiseActorLogic<
  AsJson<OutputFrom<Agents[Name]["machine"]>>,
  InputFrom<Agents[Name]["machine"]>
> {
  assertValid(
    isObject(agents) && Object.hasOwn(agents, name),
    `subAgent(agents, name): "agents" has no "${name}"`,
  );
  return placeholderFor(
    { kind: "agent", name },
    {},
    { takesEvents: true, label: `sub-agent ${name}` },
  );
}

/**
 * Names a point that a chart can go back to. The result is an action, and its `undo` is a step that
 * takes back the session's calls since the action last ran, with those of its sub-agents.
 *
 * @example
 * const order = savepoint("order");
 * setup({ actors: { ...steps, cancelOrder: order.undo } }).createMachine({
 *   // …
 *   states: { booking: { entry: order }, failed: { invoke: { src: "cancelOrder" } } },
 * });
 */
export function savepoint(name: string): Savepoint {
  assertValid(
    typeof name === "string" && /^[A-Za-z][\w-]{0,63}$/.test(name),
    "savepoint(): a name is a letter, then up to 63 of [A-Za-z0-9_-]",
  );
  const undo = placeholderFor(
    { kind: "undo", savepoint: name },
    {},
    { savepoint: name, label: `undo since ${name}` },
  );
  const action = withTraits(() => {}, { savepoint: name, label: `savepoint ${name}` });
  return Object.assign(action, { undo });
}
