import type { Json } from "../../protocol/json.ts";
import type { Effect } from "../../protocol/messages.ts";
import type { StateValue } from "../../store/chart/persisted-chart.ts";
import type { FileInfo } from "../../store/session/conversation/files.ts";
import type { Hooks } from "./hooks/definition.ts";

type AnyEvent = { type: string; [field: string]: unknown };

/** A plugin's own statechart. Its context is `ctx.state`. */
export interface PluginMachine<Event> {
  readonly value: StateValue;
  can(event: Event): boolean;
  /**
   * Sends an event, and throws if the machine does not accept it. Only a `state` tool may call this,
   * and the transition is committed with its result.
   */
  send(event: Event): void;
}

/** A file that came with a prompt. A text file is read as UTF-8, whatever it was saved in. */
export type SessionFile = FileInfo & { read(): Promise<Uint8Array> };

/** What a tool is given beside its arguments. */
export interface ToolContext<State = unknown, Event = AnyEvent> {
  /** The plugin's state. A `state` tool gets a draft, committed with its result. Others get it frozen. */
  state: State;
  /** The plugin's statechart. Reading this throws if the plugin has no `machine`. */
  readonly machine: PluginMachine<Event>;
  /** An idempotency key, the same on every run of one call. Pass it to systems that drop repeats. */
  readonly key: string;
  /** The session that made the call, if one did. */
  readonly session: string | undefined;
  /** The session's owner, if it has one. The model can neither set nor change this. */
  readonly owner: string | undefined;
  /** The session's metadata, which is `{}` if it has none. */
  readonly metadata: Readonly<Record<string, Stored>>;
  /** The one of the config's `agents` that made the call, if one did. */
  readonly agent: string | undefined;
  /** Aborts when the call is cancelled or out of time. */
  readonly signal: AbortSignal;
  /** Lists the files that came with the session's prompts, oldest first. */
  files(): Promise<SessionFile[]>;
  /** Returns the W3C `traceparent` of this call's span, to open spans under it. A call with no session has none. */
  traceparent(): Promise<string | undefined>;
  /** Sends progress to the caller, and to the session's `events()`. A report may be lost. */
  progress(data: unknown): void;
  /** Calls another tool. If this tool runs again after a death, that call is not repeated. */
  call<Result = Json>(name: string, args?: object): Promise<Result>;
  /** Whether an active plugin offers this tool now. Use this to test for an optional need. */
  has(name: string): boolean;
}

/** What `undo` and `compensate` are given. They may run in any later process. */
export interface UndoContext {
  /** An idempotency key, the same on every attempt to undo one call. */
  readonly key: string;
  readonly session: string | undefined;
  /** The owner for whom the call was made, if any. */
  readonly owner: string | undefined;
  /** The `version` that the plugin had when it made the call. */
  readonly version: number;
}

export interface MountContext extends Pick<ToolContext, "call" | "has"> {
  /** The `version` that the plugin had when it applied the effect. */
  readonly version: number;
}

// biome-ignore lint/suspicious/noExplicitAny: it was stored by code that this one cannot see.
type Stored = any;
type MaybePromise<T> = T | Promise<T>;

/** Something that mounting a plugin does once, and that unmounting it reverses. */
export interface MountEffect {
  /** Returns the JSON that `undo` will need. It is recorded before `run`. */
  anchor?(ctx: MountContext): unknown;
  run(ctx: MountContext): unknown;
  /** Reverses the effect. It must tolerate one that was only partly applied, or is partly undone. */
  undo(anchor: Stored, ctx: MountContext): unknown;
}

/** A zod schema, or any other that implements Standard Schema and Standard JSON Schema. */
interface TypedSchema<Output, Given = unknown> {
  readonly "~standard": { readonly types?: { input: Given; output: Output } | undefined };
}

// biome-ignore lint/suspicious/noExplicitAny: plain JSON Schema gives no type; the author may add one.
export type ArgsOf<Input> = Input extends TypedSchema<infer Output> ? Output : any;

/** The type of what a schema takes, before it is parsed. */
export type GivenTo<Schema> = Schema extends TypedSchema<unknown, infer Given> ? Given : Stored;

/**
 * Marks a built-in reversible tool whose keys depend on what other calls do, as a path depends on
 * symbolic links. Such a call first locks every key, and only then computes its own.
 */
export const runsAlone = Symbol.for("logos.runsAlone");

/** Marks a built-in tool that a tool search leaves in the list, because the model needs its description. */
export const staysListed = Symbol.for("logos.staysListed");

/** The key under which a built-in plugin gives the warnings about what it could not load. */
export const loadWarnings = Symbol.for("logos.loadWarnings");

/** What an `approval` function is given beside the arguments. */
export type ApprovalContext = Pick<ToolContext, "session" | "owner" | "agent" | "metadata">;

// A method's parameters are compared in both directions, so tools with different inputs stay assignable.
type ApprovalFunction<Args> = {
  ask(args: Args, ctx: ApprovalContext): MaybePromise<boolean>;
}["ask"];

export interface ToolDefinition<
  Input = object,
  State = unknown,
  Anchor = unknown,
  Event = AnyEvent,
  Result = unknown,
> {
  /** Tells the model what the tool is for. The default is empty. */
  description?: string;
  /** The arguments, as a zod object or its JSON Schema. By default the tool takes any object. */
  input?: Input;
  /**
   * What happens if the process dies during a call. A `read`, `state` or `idempotent` call runs
   * again. A `reversible` call is undone, and then runs again. An `outward` call never runs again,
   * and fails with `outcome_unknown`. The default is `outward`.
   */
  effect?: Effect;
  /** The time limit of one call, in milliseconds. The default is the config's `limits.callTimeoutMs`. */
  timeoutMs?: number;
  /** Returns JSON, or a promise of it. What it throws becomes the call's error. */
  run(args: ArgsOf<Input>, ctx: ToolContext<State, Event>): Result;
  /**
   * Whether a call waits for a person's approval: always, or if a function of its arguments says so. The
   * default is false. The config can overrule it.
   */
  approval?: boolean | ApprovalFunction<ArgsOf<NoInfer<Input>>>;
  /** How long a call may wait for approval before it is denied, in milliseconds. The default is the config's. */
  approvalTimeoutMs?: number;
  /** Arguments for `logos check` to try, beside those that it makes up. */
  examples?: NoInfer<GivenTo<Input>>[];

  /** For `reversible`: returns the JSON that `undo` will need. It is recorded before `run`. */
  anchor?(args: ArgsOf<Input>, ctx: ToolContext<State, Event>): MaybePromise<Anchor>;
  /** For `reversible`: reverses a call, even one that was only partly applied or is partly undone. */
  undo?(anchor: Anchor, ctx: UndoContext): unknown;
  /** For `reversible`: the keys that a call writes. `a` covers `a/b`. The default is every key. */
  keys?(args: ArgsOf<Input>): MaybePromise<string[]>;
  /**
   * For `reversible`: summarises what is at a key, so that an undo can detect a change made outside
   * Logos. Returns a string, null if nothing is there, or a string for each key beneath it.
   */
  fingerprint?(key: string): MaybePromise<string | null | Record<string, string>>;

  /**
   * For `outward`: finds out whether a call took place, after its process has died or its time has run out.
   * Returns `{ result }` if it did, and null if it did not, in which case it runs again with the same
   * `ctx.key`. Throws if that cannot be known.
   */
  reconcile?(
    args: ArgsOf<Input>,
    ctx: ToolContext<State, Event>,
  ): MaybePromise<{ result: unknown } | null>;
  /** How long to wait before `reconcile`, for a request that is still on its way, in milliseconds. The default is 0. */
  reconcileAfterMs?: number;

  /** For `outward` and `idempotent`: makes up for a call when its session is undone. */
  compensate?(args: ArgsOf<Input>, result: Stored, ctx: UndoContext): unknown;
}

// `Tool` is a function type because TypeScript checks a call that returns a function only after it
// has inferred the surrounding call. That is how `ctx.state` gets its type from the plugin's `state`.
/** What `tool` returns. It is only for a plugin's `tools`. */
export type Tool<
  State = unknown,
  Event = AnyEvent,
  Input = Stored,
  Result = Stored,
> = () => ToolDefinition<Input, State, Stored, Event, Result>;

/** The type of a tool's arguments. `ResultOf` is the type of its result. */
export type InputOf<T> = T extends Tool<Stored, Stored, infer Input> ? GivenTo<Input> : never;
export type ResultOf<T> =
  T extends Tool<Stored, Stored, Stored, infer Result> ? Awaited<Result> : never;

type Tools<State, Event> = Record<string, Tool<NoInfer<State>, NoInfer<Event>>>;

/** What `definePlugin` takes and returns. */
export interface Plugin<State = unknown, Event = AnyEvent> {
  /** The tools of other plugins that this one calls. The plugin waits for any that is not `optional`. */
  needs?: (string | { name: string; optional?: boolean })[];
  /** The first value of `ctx.state`, which must be JSON. The default is `{}`. */
  state?: State;
  /** An XState machine, in place of `state`. Tools send it events, and its context is the state. */
  machine?: {
    getInitialSnapshot(...args: Stored[]): { context: State; can(event: Event): boolean };
  };
  /**
   * With `plugin`, the default, all sessions share one state. With `session`, each has its own. With
   * `owner`, each owner has one, and all the calls that have no owner share another.
   */
  scope?: "plugin" | "session" | "owner";
  /** Raise this when the shape of the state, or of an anchor, changes. The default is 1. */
  version?: number;
  /**
   * Returns the state of this version, given a copy of one stored by the version `from`. With a
   * `machine`, both are `{ value, context }`, and may have `history` and `actors` as an agent's do.
   */
  migrate?(
    state: Stored,
    from: number,
  ): MaybePromise<NoInfer<State> | { value: StateValue; context: NoInfer<State> }>;
  /** Effects that are applied in order at a mount, and reversed newest first at an unmount. */
  mount?: Record<string, MountEffect>;
  /** For `logos check`: returns, as JSON, all that its tools change outside Logos. */
  observe?(): unknown;
  /** For `logos check`: resets all that `observe` sees to one starting point, before each case. */
  reset?(): unknown;
  /** Functions that can deny or rewrite any session's prompts, calls, results and replies. */
  hooks?: Hooks<ToolContext<NoInfer<State>, NoInfer<Event>>>;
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
 * Declares a plugin, to be the default export of its file. It has `tools`, `hooks` or both.
 *
 * @example
 * export default definePlugin({
 *   state: { count: 0 },
 *   tools: { bump: tool({ effect: "state", run: (_, ctx) => ++ctx.state.count }) },
 * });
 */
export function definePlugin<State = unknown, Event = AnyEvent, Own = unknown>(
  plugin: Partial<Plugin<State, Event>> & ({ tools: Own } | { hooks: object }),
): Omit<Plugin<State, Event>, "tools"> & { tools: Own } {
  return plugin as Plugin<State, Event> & { tools: Own };
}
