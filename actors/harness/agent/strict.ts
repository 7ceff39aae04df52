// Stricter types for XState's `setup`, which say what a chart is really given in Logos. They are opt-in,
// because they refuse some programs that compile without them. Nothing here runs.

import type {
  AnyActorRef,
  AnyEventObject,
  DoneActorEvent,
  ErrorActorEvent,
  EventObject,
  InputFrom,
  MachineContext,
  Mapper,
  MetaObject,
  NonReducibleUnknown,
  OutputFrom,
  ParameterizedObject,
  ProvidedActor,
  SetupReturn,
  SingleOrArray,
  StateMachine,
  StateNodeConfig,
  StateSchema,
  ToStateValue,
  TransitionConfigOrTarget,
  UnknownActorLogic,
} from "xstate";
import type { Failure } from "../../../protocol/errors.ts";
import type { Json } from "../../../protocol/json.ts";
import type { AsJson } from "../../plugin/tool-types.ts";
import type { Settled } from "./map.ts";
import type { ModelCall } from "./steps.ts";

/** Marks a machine that was made through `strict`. The key exists only in types. */
export type Strict = { readonly "~strict": true };

/** `event.error`. An actor of the chart's own may have thrown any `code`, and has a `cause`. */
type ChartError = {
  code: Failure["code"];
  message: string;
  cause?: Record<string, Json | undefined>;
  /** From a map: the item that failed, and how each ended. One that never started has null. */
  index?: number;
  results?: (Settled<Json> | null)[];
};

/** All that `setup` was told, as XState's own types take it. */
interface Declared {
  context: MachineContext;
  event: EventObject;
  actor: ProvidedActor;
  action: ParameterizedObject;
  guard: ParameterizedObject;
  delay: string;
  tag: string;
  emitted: EventObject;
}

type Transitions<D extends Declared, Event extends EventObject> = SingleOrArray<
  // biome-ignore format: These are XState's parameters, in its order.
  TransitionConfigOrTarget<D["context"], Event, D["event"], D["actor"], D["action"], D["guard"], D["delay"], D["emitted"], MetaObject>
>;

type Given<D extends Declared, Input> = Input | Mapper<D["context"], D["event"], Input, D["event"]>;

/** The `tool` step takes any call here, and `WrongCalls` checks it. XState's error would fill a screen. */
type Loosened<Input> =
  IsToolInput<Input> extends true ? Input | { name: string; args?: object } : Input;
type IsToolInput<Input> = "asked" extends (Input extends ModelCall ? keyof Input : never)
  ? 0 extends 1 & Input
    ? false
    : true
  : false;

type Invoke<D extends Declared, Actor = D["actor"]> = Actor extends ProvidedActor
  ? {
      src: Actor["src"];
      id?: string;
      input?: Given<D, Loosened<InputFrom<Actor["logic"]>>>;
      onDone?: Transitions<D, DoneActorEvent<AsJson<OutputFrom<Actor["logic"]>>>>;
      onError?: Transitions<D, ErrorActorEvent<ChartError>>;
    } & (undefined extends InputFrom<Actor["logic"]> ? unknown : { input: unknown })
  : never;

type XStateConfig<D extends Declared> =
  // biome-ignore format: These are XState's parameters, in its order.
  StateNodeConfig<D["context"], D["event"], D["actor"], D["action"], D["guard"], D["delay"], D["tag"], unknown, D["emitted"], MetaObject>;

interface State<D extends Declared> extends Omit<XStateConfig<D>, "invoke" | "states"> {
  invoke?: SingleOrArray<Invoke<D>>;
  states?: Record<string, State<D>>;
}

type Root<D extends Declared, Input, Output> = Omit<State<D>, "output"> & {
  output?: Given<D, Output>;
} & (MachineContext extends D["context"] ? unknown : { context: unknown }) & {
    context?: D["context"] | ((args: ContextArgs<Input>) => D["context"]);
  };

type ContextArgs<Input> = {
  input: Input;
  self: AnyActorRef;
  spawn(src: string, options?: { id?: string; input?: unknown }): AnyActorRef;
};

type Items<List> = List extends readonly (infer Item)[] ? Item : List;
type Field<Holder, Key> = Holder extends unknown ? Holder[Key & keyof Holder] : never;
type FieldsOf<Holder> = Holder extends object ? Holder[keyof Holder] : never;

type TargetsIn<Transition> = Transition extends string
  ? Transition
  : Items<Field<Transition, "target">>;

type TargetsOf<Config> = TargetsIn<
  Items<
    | FieldsOf<Field<Config, "on" | "after">>
    | Field<Config, "always" | "onDone">
    | Field<Items<Field<Config, "invoke">>, "onDone" | "onError">
  >
>;

/** The paths of the states inside a state, such as "a" and "a.b". */
type PathsIn<Config> = Config extends { states: infer States }
  ? { [Key in keyof States & string]: Key | `${Key}.${PathsIn<States[Key]>}` }[keyof States &
      string]
  : never;

/** The targets that name no state. One that is an id, or is not a literal, is left to XState's own check. */
type MissingStates<Config, Siblings = never> =
  | Exclude<Literal<TargetsOf<Config>>, Siblings | `.${PathsIn<Config>}` | `#${string}`>
  | Exclude<Literal<TargetsIn<Field<Config, "initial">>>, PathsIn<Config>>
  | (Config extends { states: infer States }
      ? { [Key in keyof States]: MissingStates<States[Key], PathsIn<Config>> }[keyof States]
      : never);

type Literal<Text> = Text extends string ? (string extends Text ? never : Text) : never;

type InvokesIn<Config> =
  | Items<Field<Config, "invoke">>
  | (Config extends { states: infer States } ? InvokesIn<States[keyof States]> : never);

type Returned<Value> = Value extends (...args: never) => infer Result ? Result : Value;
type Writable<Value> = Value extends object
  ? { -readonly [Key in keyof Value]: Writable<Value[Key]> }
  : Value;

type WrongCall<Call, Input> = 0 extends 1 & Call
  ? never
  : Call extends { name: infer Name extends string }
    ? Writable<Call> extends Input
      ? never
      : Name extends Field<Exclude<Input, ModelCall>, "name">
        ? `wrong arguments for the tool ${Name}`
        : `there is no tool ${Name}`
    : never;

type WrongCalls<Each, Actor> = Actor extends ProvidedActor
  ? IsToolInput<InputFrom<Actor["logic"]>> extends true
    ? WrongCall<
        Returned<Field<Extract<Each, { src: Actor["src"] }>, "input">>,
        InputFrom<Actor["logic"]>
      >
    : never
  : never;

type StatesIn<Config> =
  Config | (Config extends { states: infer States } ? StatesIn<States[keyof States]> : never);
type KeysOf<Holder> = Holder extends object ? keyof Holder & string : never;

/** The keys that XState would ignore: an event that is not declared, and an option that it lacks. */
type WrongKeys<Config, D extends Declared> =
  | `there is no event ${Exclude<KeysOf<Field<StatesIn<Config>, "on">>, D["event"]["type"] | `${string}*` | `xstate.${string}`>}`
  | `a state has no option ${Exclude<KeysOf<StatesIn<Config>>, keyof State<D> | "context" | "version">}`
  | `an invoke has no option ${Exclude<KeysOf<InvokesIn<Config>>, "src" | "id" | "input" | "onDone" | "onError">}`;

/** `Right` if there is no mistake. Otherwise a type that nothing takes, so the error shows the mistake. */
type Unless<Mistake, Right> = [Mistake] extends [never] ? Right : { mistake: Mistake };

type ValueOf<Config> = Config extends StateSchema ? ToStateValue<Config> : never;

interface StrictSetup<D extends Declared, Input, Output> {
  createStateConfig<const Config extends State<D>>(
    config: Config,
  ): Unless<WrongCalls<InvokesIn<Config>, D["actor"]> | WrongKeys<Config, D>, Config>;
  createMachine<const Config extends Root<D, Input, Output>>(
    config: Config,
  ): Unless<
    | WrongCalls<InvokesIn<Config>, D["actor"]>
    | WrongKeys<Config, D>
    | `there is no state ${MissingStates<Config> & string}`,
    // biome-ignore format: These are XState's parameters, in its order.
    StateMachine<D["context"], D["event"], Record<string, AnyActorRef | undefined>, D["actor"], D["action"], D["guard"], D["delay"], ValueOf<Config>, D["tag"], Input, Output, D["emitted"], MetaObject, StateSchema> & Strict
  >;
}

type Params = Record<string, ParameterizedObject["params"] | undefined>;
type Named<All extends Params> = {
  [Type in keyof All & string]: { type: Type; params: All[Type] };
}[keyof All & string];

type Provided<All extends Record<string, UnknownActorLogic>> = {
  [Src in keyof All & string]: { src: Src; logic: All[Src]; id: string | undefined };
}[keyof All & string];

/**
 * Returns XState's `setup` with stricter types. A step's output is typed as JSON, `event.error` has its
 * fields, and a misspelt state does not compile: in a target, in `migrate`, or in a session's snapshot.
 *
 * @example
 * const machine = strict(setup({ actors: steps })).createMachine({ … });
 */
export function strict<
  Context extends MachineContext,
  Event extends AnyEventObject,
  Actors extends Record<string, UnknownActorLogic>,
  Children extends Record<string, string>,
  Actions extends Params,
  Guards extends Params,
  Delay extends string,
  Tag extends string,
  Input,
  Output extends NonReducibleUnknown,
  Emitted extends EventObject,
  Meta extends MetaObject,
>(
  // biome-ignore format: These are XState's parameters, in its order.
  made: SetupReturn<Context, Event, Actors, Children, Actions, Guards, Delay, Tag, Input, Output, Emitted, Meta>,
): StrictSetup<
  {
    context: Context;
    event: Event;
    actor: Provided<Actors>;
    action: Named<Actions>;
    guard: Named<Guards>;
    delay: Delay;
    tag: Tag;
    emitted: Emitted;
  },
  Input,
  Output
> {
  return made as never;
}
