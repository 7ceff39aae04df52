import type { Json } from "../../protocol/json.ts";
import type { Effect } from "../../protocol/messages.ts";

/** What a tool is given beside its arguments. */
export interface ToolContext<State = unknown> {
  /** A draft in a `state` tool, committed with its result. Frozen in any other. */
  state: State;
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
}

/** A zod schema, or any other that implements Standard Schema and Standard JSON Schema. */
interface TypedSchema<Output> {
  readonly "~standard": { readonly types?: { readonly output: Output } | undefined };
}

// biome-ignore lint/suspicious/noExplicitAny: plain JSON Schema gives no type; the author may add one.
type ArgsOf<Input> = Input extends TypedSchema<infer Output> ? Output : any;

export interface ToolDefinition<Input = object, State = unknown> {
  /** Tells the model what the tool is for. */
  description?: string;
  /** A zod object, or the JSON Schema of one. Without it the tool takes any object. */
  input?: Input;
  /** Decides what happens if the process dies during a call. The default is `outward`. */
  effect?: Effect;
  /** Replaces the config's `limits.callTimeoutMs` for this tool. */
  timeoutMs?: number;
  /** Returns JSON, or a promise of it. What it throws becomes the call's error. */
  run(args: ArgsOf<Input>, ctx: ToolContext<State>): unknown;
}

// A function, because TypeScript checks a call that returns one only after it has inferred the
// surrounding call. That is how `ctx.state` gets its type from the plugin's `state`.
export type Tool<State = unknown> = () => ToolDefinition<object, State>;

export interface Plugin<State = unknown> {
  /** Tools of other plugins that this one calls. It waits until they are all offered. */
  needs?: string[];
  /** The first value of `ctx.state`. It must be JSON. */
  state?: State;
  /** Whether all sessions share one state, which is the default, or each has its own. */
  scope?: "plugin" | "session";
  tools: Record<string, Tool<NoInfer<State>>>;
}

/**
 * Declares a tool.
 *
 * @example
 * tool({ input: z.object({ n: z.number() }), effect: "read", run: ({ n }) => n * 2 })
 */
export function tool<Input extends object, State = unknown>(
  definition: ToolDefinition<Input, State>,
): Tool<State> {
  return () => definition as ToolDefinition<object, State>;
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
export function definePlugin<State = unknown>(plugin: Plugin<State>): Plugin<State> {
  return plugin;
}
