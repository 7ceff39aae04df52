// The plugins of the `sessions` property. Each tool's body reports what it does as it does it, so
// the invariants need not trust Logos's record of what ran.
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import type { Plugin, ToolContext, UndoContext } from "../../actors/plugin/definition.ts";
import { LogosError } from "../../protocol/errors.ts";
import { markOf, rootOf, type ToolEvent } from "./evidence.ts";
import type { PluginName } from "./schedule.ts";

/** `n` is the number of the call in its schedule. */
export type Args = { n: number; ms: number; shared?: boolean };

/** The marks of the calls that have written each key. */
export type State = Record<string, string[]>;

type Context = ToolContext<State>;
type Anchor = { n: number; file: string; before: string };

/** A `late` call with the longest `ms` pays when its first attempt has timed out, and its second has begun. */
const lateLimitMs = 300;
const lateFactor = 10;

export function pluginOf(
  name: PluginName,
  report: (toolEvent: Omit<ToolEvent, "at">) => void,
  ledger: ToolEvent[] = [],
): Plugin<State> {
  const did = (what: ToolEvent["what"], n: number, { session }: Context | UndoContext): void =>
    report({ what, n, session: rootOf(session) });
  const keyOf = ({ shared }: Args, { session }: Context): string =>
    shared ? "shared" : rootOf(session);
  // The keys of a reversible call follow from its arguments alone, so its `n` picks one of a few.
  const fileOf = ({ n, shared }: Args): string => `world/${name}.${shared ? "shared" : n % 4}`;
  const read = (file: string): string => (existsSync(file) ? readFileSync(file, "utf8") : "");
  const begin = async ({ n, ms }: Args, ctx: Context): Promise<void> => {
    did("start", n, ctx);
    if (ms > 0) await sleep(ms);
  };
  const pay = {
    effect: "outward",
    async run(args: Args, ctx: Context) {
      await begin(args, ctx);
      report({ what: "pay", n: args.n, session: rootOf(ctx.session), key: ctx.key });
      return args.n;
    },
    compensate: ({ n }: Args, _: unknown, ctx: UndoContext) => did("refund", n, ctx),
  };
  const wire = {
    ...pay,
    reconcile: ({ n }: Args, { key }: Context) =>
      ledger.some((each) => each.key === key) ? { result: n } : null,
  };
  const tools = {
    pay,
    wire,
    late: {
      ...wire,
      timeoutMs: lateLimitMs,
      run: (args: Args, ctx: Context) => pay.run({ ...args, ms: args.ms * lateFactor }, ctx),
    },
    // The first run loses its connection: after it has paid if `n` is odd, and otherwise before.
    drop: {
      ...wire,
      async run(args: Args, ctx: Context) {
        if (ledger.some(({ n }) => n === args.n)) return pay.run(args, ctx);
        await (args.n % 2 ? pay.run(args, ctx) : begin(args, ctx));
        throw new LogosError("outcome_unknown", "The connection broke.");
      },
    },
    ask: { ...pay, approval: true },
    put: {
      effect: "reversible",
      keys: (args: Args) => [fileOf(args)],
      anchor: (args: Args): Anchor => ({
        n: args.n,
        file: fileOf(args),
        before: read(fileOf(args)),
      }),
      async run(args: Args, ctx: Context) {
        await begin(args, ctx);
        did("write", args.n, ctx);
        const mark = markOf({ session: rootOf(ctx.session), n: args.n });
        writeFileSync(fileOf(args), `${read(fileOf(args))}${mark}\n`);
        return args.n;
      },
      undo({ n, file, before }: Anchor, ctx: UndoContext) {
        did("restore", n, ctx);
        writeFileSync(file, before);
      },
    },
    add: {
      effect: "state",
      async run(args: Args, ctx: Context) {
        const [key, marks] = [keyOf(args, ctx), Object.values(ctx.state).flat()];
        if (name === "b") report({ what: "read", n: args.n, session: rootOf(ctx.session), marks });
        await begin(args, ctx);
        const mark = markOf({ session: rootOf(ctx.session), n: args.n });
        ctx.state[key] = [...(ctx.state[key] ?? []), mark];
        return args.n;
      },
    },
    look: { effect: "read", run: (_: Args, { state }: Context) => Object.values(state).flat() },
    // A third of the calls fail. The position in a call's id decides, so a call that runs again agrees.
    check: {
      effect: "read",
      run(_: Args, { key }: Context) {
        if (Number(/\d+$/.exec(key)) % 3 === 0) throw new Error("Not yet.");
      },
    },
    ...(name === "b" && {
      relay: { effect: "idempotent", run: (args: Args, ctx: Context) => ctx.call("a_pay", args) },
    }),
  };
  const named = Object.entries(tools).map(([kind, tool]) => [`${name}_${kind}`, tool]);
  return {
    state: {},
    scope: name === "b" ? "session" : "plugin",
    tools: Object.fromEntries(named),
  };
}
