// The types that the API infers from a program's own plugins and agent, when it names those.
import type { EmittedFrom, EventFromLogic, StateValueFrom } from "xstate";
import type { Agent, EventOf } from "../../actors/harness/agent/definition.ts";
import type { Strict } from "../../actors/harness/agent/strict.ts";
import type { GivenTo, InputOf, ResultOf } from "../../actors/plugin/definition.ts";
import type { AnyPlugin, AsJson, NamesOf, ToolOf } from "../../actors/plugin/tool-types.ts";
import type { StateValue } from "../../store/chart/persisted-chart.ts";
import type { SessionEvent } from "../render/events.ts";

type Declared<A extends Agent> = NonNullable<A["events"]>;

/** The events that a session takes: those that its agent declares, or else all of its machine's. */
export type EventFor<A extends Agent> = string extends keyof Declared<A>
  ? EventFromLogic<A["machine"]>
  : {
      [Type in keyof Declared<A> | "prompt"]: EventOf<
        Type,
        Type extends keyof Declared<A> ? GivenTo<Declared<A>[Type]> : unknown
      > &
        (Type extends "prompt" ? { text: string } : unknown);
    }[keyof Declared<A> | "prompt"];

export type ValueOf<A extends Agent> = A["machine"] extends Strict
  ? StateValueFrom<A["machine"]>
  : StateValue;

export type SessionEventOf<A extends Agent> = A["machine"] extends Strict
  ? SessionEvent<
      ValueOf<A>,
      { event: AsJson<Exclude<EmittedFrom<A["machine"]>, { type: "reply" }>>; from?: string }
    >
  : SessionEvent;

type ArgsAndOptions<Args, Options> = object extends Args
  ? [args?: Args, options?: Options]
  : [args: Args, options?: Options];

export type TypedCall<P extends AnyPlugin, Options> = <Name extends NamesOf<P>>(
  name: Name,
  ...rest: ArgsAndOptions<InputOf<ToolOf<P, Name>>, Options>
) => Promise<AsJson<ResultOf<ToolOf<P, Name>>>>;
