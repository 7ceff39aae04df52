import type { Json } from "../../protocol/json.ts";
import type { Effect } from "../../protocol/messages.ts";
import type { StateValue } from "../../store/chart/persisted-chart.ts";

type AnyEvent = { type: string; [field: string]: unknown };

/** A plugin's own statechart. Its context is `ctx.state`. */
export interface PluginMachine<Event> {
  readonly value: StateValue;
  can(event: Event): boolean;
  /** Only in a `state` tool, with whose result it is committed. It throws if it is not taken. */
  send(event: Event): void;
}

/** What a tool is given beside its arguments. */
export interface ToolContext<State = unknown, Event = AnyEvent> {
  /** A draft in a `state` tool, committed with its result. Frozen in any other. */
  state: State;
  /** For a plugin that has a `machine`. */
  readonly machine: PluginMachine<Event>;
  /** The same on every run of one call. Hand it to systems that drop repeats. */
  readonly key: string;
  /** The session that made the call, if one did. */
  readonly session: string | undefined;
  /** Aborts when the call is cancelled or out of time. */
  readonly signal: AbortSignal;
  /** Tells the caller how the call is going. Reports are not recorded, and may be lost. */
  progress(data: unknown): void;
  /** Calls another tool. If this tool runs again after a death, that call is not repeated. */
  call<Result = Json>(name: string, args?: object): Promise<Result>;
  /** Whether an active plugin offers this tool now. It is meant for optional needs. */
  has(name: string): boolean;
}

/** What `undo` and `compensate` are given. They may run in any later process. */
export interface UndoContext {
  /** The same on every attempt to take one call back. */
  readonly key: string;
  readonly session: string | undefined;
  /** The `version` that the plugin had when it made the call. */
  readonly version: number;
}

export interface MountContext extends Pick<ToolContext, "call" | "has"> {
  /** The `version` that the plugin had when it applied the effect. */
  readonly version: number;
}

// biome-ignore lint/suspicious/noExplicitAny: it was stored by code that this one cannot see.
type Stored = any;
type Soon<T> = T | Promise<T>;

/** Something that mounting a plugin does once, and that unmounting it reverses. */
export interface MountEffect {
  /** Returns the JSON that `undo` will need. It is recorded before `run`. */
  anchor?(ctx: MountContext): unknown;
  run(ctx: MountContext): unknown;
  /** Must tolerate an effect that was only partly applied, or is already partly undone. */
  undo(anchor: Stored, ctx: MountContext): unknown;
}

/** A zod schema, or any other that implements Standard Schema and Standard JSON Schema. */
interface TypedSchema<Output, Given = unknown> {
  readonly "~standard": { readonly types?: { input: Given; output: Output } | undefined };
}

// biome-ignore lint/suspicious/noExplicitAny: plain JSON Schema gives no type; the author may add one.
export type ArgsOf<Input> = Input extends TypedSchema<infer Output> ? Output : any;

/**
 * Marks a reversible tool whose keys depend on what other calls do, as a path depends on links. It
 * runs alone, and its keys are found only then. It is for the built-in plugins.
 */
export const runsAlone = Symbol("runsAlone");

export interface ToolDefinition<
  Input = object,
  State = unknown,
  Anchor = unknown,
  Event = AnyEvent,
  Result = unknown,
> {
  /** Tells the model what the tool is for. */
  description?: string;
  /** A zod object, or the JSON Schema of one. Without it the tool takes any object. */
  input?: Input;
  /** Decides what happens if the process dies during a call. The default is `outward`. */
  effect?: Effect;
  /** Replaces the config's `limits.callTimeoutMs` for this tool. */
  timeoutMs?: number;
  /** Returns JSON, or a promise of it. What it throws becomes the call's error. */
  run(args: ArgsOf<Input>, ctx: ToolContext<State, Event>): Result;
  /** Withholds each call until a person approves it. The config can overrule this. */
  approval?: boolean;
  /** Arguments for `logos check` to try, beside those that it makes up. */
  examples?: NoInfer<Input extends TypedSchema<unknown, infer Given> ? Given : Stored>[];

  /** For `reversible`: returns the JSON that `undo` will need. It is recorded before `run`. */
  anchor?(args: ArgsOf<Input>, ctx: ToolContext<State, Event>): Soon<Anchor>;
  /** Must tolerate an effect that was only partly applied, or is already partly undone. */
  undo?(anchor: Anchor, ctx: UndoContext): unknown;
  /** What a `reversible` call writes. `a` covers `a/b`. Without this, it writes everything. */
  keys?(args: ArgsOf<Input>): Soon<string[]>;
  /**
   * Sums up what is at a key, so that an undo can tell that it was changed outside Logos: a string,
   * null for nothing, or a string for each key beneath it.
   */
  fingerprint?(key: string): Soon<string | null | Record<string, string>>;

  /** For `outward` and `idempotent`: makes up for a call when its session is undone. */
  compensate?(args: ArgsOf<Input>, result: Stored, ctx: UndoContext): unknown;
}

// A function, because TypeScript checks a call that returns one only after it has inferred the
// surrounding call. That is how `ctx.state` gets its type from the plugin's `state`.
/** What `tool` returns. It is only for a plugin's `tools`. */
export type Tool<
  State = unknown,
  Event = AnyEvent,
  Input = Stored,
  Result = Stored,
> = () => ToolDefinition<Input, State, Stored, Event, Result>;

/** What a caller gives a tool, and what it gets back. */
export type InputOf<T> =
  T extends Tool<Stored, Stored, infer Input>
    ? Input extends TypedSchema<unknown, infer Given>
      ? Given
      : Stored
    : never;
export type ResultOf<T> =
  T extends Tool<Stored, Stored, Stored, infer Result> ? Awaited<Result> : never;

type Tools<State, Event> = Record<string, Tool<NoInfer<State>, NoInfer<Event>>>;

/** What `definePlugin` takes and returns. */
export interface Plugin<State = unknown, Event = AnyEvent> {
  /** Tools of other plugins that this one calls. It waits for those that are not optional. */
  needs?: (string | { name: string; optional?: boolean })[];
  /** The first value of `ctx.state`. It must be JSON. */
  state?: State;
  /** An XState machine, in place of `state`. Tools send it events, and its context is the state. */
  machine?: {
    getInitialSnapshot(...args: Stored[]): { context: State; can(event: Event): boolean };
  };
  /** Whether all sessions share one state, which is the default, or each has its own. */
  scope?: "plugin" | "session";
  /** Raise it when the shape of the state, or of an anchor, changes. The default is 1. */
  version?: number;
  /**
   * Returns the state of this version, given a copy of one stored by the version `from`. With a
   * `machine`, both are `{ value, context }`.
   */
  migrate?(
    state: Stored,
    from: number,
  ): Soon<NoInfer<State> | { value: StateValue; context: NoInfer<State> }>;
  /** Applied in order when it is mounted, and reversed newest first when it is unmounted. */
  mount?: Record<string, MountEffect>;
  /** For `logos check`: returns, as JSON, all that its tools change outside Logos. */
  observe?(): unknown;
  /** For `logos check`: puts all of that back to one starting point, before each case. */
  reset?(): unknown;
  tools: Tools<State, Event>;
}

/**
 * Declares a tool.
 *
 * @example
 * tool({ input: z.object({ n: z.number() }), effect: "read", run: ({ n }) => n * 2 })
 */
export function tool<
  Input extends object,
  State = unknown,
  Anchor = unknown,
  Event = AnyEvent,
  Result = unknown,
>(
  definition: ToolDefinition<Input, State, Anchor, Event, Result>,
): Tool<State, Event, Input, Result> {
  return () => definition;
}

/**
 * Declares a plugin, to be the default export of its file.
 *
 * @example
 * export default definePlugin({
 *   state: { count: 0 },
 *   tools: { bump: tool({ effect: "state", run: (_, ctx) => ++ctx.state.count }) },
 * });
 */
export function definePlugin<State = unknown, Event = AnyEvent, Own = unknown>(
  plugin: Plugin<State, Event> & { tools: Own },
): Omit<Plugin<State, Event>, "tools"> & { tools: Own } {
  return plugin;
}
