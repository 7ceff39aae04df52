// Runs a plugin for `logos check`, inside the process that the check may kill. `PluginUnderTest`
// calls the methods of `PluginDriver` over IPC. Calls go through the same executor and journal as
// real ones.
import { CrashPoints } from "../../actors/node/crash-points.ts";
import type { AroundRun, FailpointHook } from "../../actors/node/failpoints.ts";
import { withErrorPrefix } from "../../actors/node/validate.ts";
import { invoke } from "../../actors/plugin/calls/invoke.ts";
import { KeyLocks } from "../../actors/plugin/calls/key-locks.ts";
import { ToolExecutor } from "../../actors/plugin/calls/tool-executor.ts";
import {
  type CompiledPlugin,
  type CompiledTool,
  compilePlugin,
} from "../../actors/plugin/compile.ts";
import {
  type IncomingCall,
  type PluginRuntime,
  scopeOf,
  toolContext,
} from "../../actors/plugin/context.ts";
import { Journal } from "../../actors/plugin/journal.ts";
import { applyMountEffects, reverseMountEffect } from "../../actors/plugin/mount/mount-effects.ts";
import { AnchorRollback, undoContext } from "../../actors/plugin/undo/anchors.ts";
import { CancelToken } from "../../protocol/async/cancel-token.ts";
import { RouterBus } from "../../protocol/bus/router-bus.ts";
import { mintCallId, originOf } from "../../protocol/call-id.ts";
import { Caller } from "../../protocol/calls/caller.ts";
import { LogosError, messageOf, toFailure } from "../../protocol/errors.ts";
import { type Json, toJson } from "../../protocol/json.ts";
import type { Capability, Outcome } from "../../protocol/messages.ts";
import type { Anchored } from "../../store/plugin/entries.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";

import { withPendingWork } from "./pending-work.ts";
import { filesIn, resetFolder } from "./scratch-folder.ts";

export type DriverArgs = {
  plugin: string;
  home: string;
  folder: string;
  from?: string;
  allowOutward: boolean;
};

/** `n` determines the call's id, and so its `ctx.key`. */
export type TestCall = { n: number; tool: string; args: Json };
export type TestOutcome = Outcome & { points: number; keys?: string[] };

export type PluginDescription = {
  tools: (Capability & { examples: Json[]; hasKeys: boolean })[];
  observes: boolean;
  mounts: boolean;
};

/** `outside` is the result of the plugin's `observe()`, or else the scratch folder's files. */
export type Observation = { state: Json; outside: Json };

const stream = { kind: "plugin", name: "checked" } as const;
const session = "check";
const owner = "check";
/** A check waits no longer than this before a `reconcile`, whatever its `reconcileAfterMs` says. */
const maxReconcileAfterMs = 2000;

export class PluginDriver {
  readonly #args: DriverArgs;
  readonly #load: () => Promise<unknown>;
  readonly #transcript: SqliteTranscript;
  readonly #crashPoints = new CrashPoints();
  readonly #caller: Caller;
  #runtime: PluginRuntime | undefined;

  constructor(args: DriverArgs, load: () => Promise<unknown>) {
    this.#args = args;
    this.#load = load;
    this.#transcript = new SqliteTranscript(args.home, "process");
    const bus = new RouterBus(() => undefined);
    bus.fail("A check has no bus.");
    this.#caller = new Caller(bus);
    this.#caller.catalog.unknownToolError = (name) =>
      new LogosError("unknown_tool", `it calls ${name}, and a check runs one tool at a time`);
  }

  /** Loads the plugin again, with a fresh scratch folder and an empty stream. */
  async reset(): Promise<PluginDescription> {
    await this.#runtime?.journal.close();
    await this.#transcript.remove(stream);
    process.chdir(this.#args.home);
    resetFolder(this.#args.folder, this.#args.from);
    const { tools, observe, reset, mount } = await this.#open();
    await asConfigError("Its reset() failed", () => reset?.());
    for (const [name, { parse, definition }] of tools) {
      for (const example of definition.examples ?? [])
        await asConfigError(`An example of ${name} does not fit`, () =>
          parse(toJson(example, "It")),
        );
    }
    return {
      tools: [...tools.values()].map(({ capability, definition: { examples = [], keys } }) => ({
        ...capability,
        examples: toJson(examples, `The examples of ${capability.name}`) as Json[],
        hasKeys: keys !== undefined,
      })),
      observes: observe !== undefined,
      mounts: mount.size > 0,
    };
  }

  /**
   * Recovers as the replacement of a dead process does. Returns a message for each call that it
   * could not undo.
   */
  async recover(): Promise<string[]> {
    await this.#open();
    return new AnchorRollback(this.#opened).rollBackAll();
  }

  mount(): Promise<void> {
    return applyMountEffects(this.#opened);
  }

  async unmount(): Promise<void> {
    const runtime = this.#opened;
    for (const effect of [...runtime.journal.state.mountEffects.keys()].reverse())
      await reverseMountEffect(runtime, effect);
  }

  async call(call: TestCall, crashAt: number | null): Promise<TestOutcome> {
    let points = 0;
    const die = (): void => void process.kill(process.pid, "SIGKILL");
    const pass = (): void => void (points++ === crashAt && die());
    // The start of the run is point 0. A run with fewer points than `crashAt` is killed at its end.
    const around: AroundRun = async (run) => {
      pass();
      const ran = await this.#crashPoints.during(run, pass);
      if (crashAt !== null) die();
      pass();
      return ran;
    };
    const onFailpoint: FailpointHook = async () => around;
    const runtime = { ...this.#opened, onFailpoint };
    const outcome = await withPendingWork(() =>
      new ToolExecutor(runtime, new AnchorRollback(runtime))
        .run(this.#toolOf(call), this.#incomingCall(call))
        .catch((error) => ({ error: toFailure(error) })),
    );
    return this.#withoutStreamId({ ...outcome, points, keys: (await this.#anchorOf(call))?.keys });
  }

  /**
   * Sends an interrupted `outward` call again, which has its `reconcile` asked. Returns null if that
   * says that the call did not take place.
   */
  reconcile(call: TestCall): Promise<Outcome | null> {
    const { capability } = this.#toolOf(call);
    capability.reconcileAfterMs = Math.min(capability.reconcileAfterMs ?? 0, maxReconcileAfterMs);
    const executor = new ToolExecutor(this.#opened, new AnchorRollback(this.#opened));
    return withPendingWork(() => executor.answerDuplicate(this.#incomingCall(call)));
  }

  /** Runs a tool again under the same key, as if its result had been lost. */
  async repeat(call: TestCall): Promise<Outcome> {
    const tool = this.#toolOf(call);
    const incoming = this.#incomingCall(call);
    const ctx = toolContext(this.#opened, incoming);
    const args = await tool.parse(call.args);
    const run = () =>
      withPendingWork(() =>
        invoke(tool, args, ctx, { call: ctx.key, cancelToken: new CancelToken() }),
      );
    const scope = scopeOf(this.#opened, incoming.request);
    return (await this.#opened.journal.withState(scope, run)).outcome;
  }

  /** Returns the message that the tool's `undo` threw, or null. */
  async undo(call: TestCall): Promise<string | null> {
    const started = await this.#anchorOf(call);
    try {
      if (started) await this.#toolOf(call).definition.undo?.(started.anchor, undoContext(started));
      return null;
    } catch (error) {
      return messageOf(error);
    }
  }

  async observe(): Promise<Observation> {
    const runtime = this.#opened;
    const { observe = () => filesIn(this.#args.folder), chart } = runtime.plugin;
    const incoming = this.#incomingCall({ n: 0, tool: "", args: {} });
    const ctx = toolContext(runtime, incoming);
    const state = await runtime.journal.withState(scopeOf(runtime, incoming.request), async () =>
      chart ? { value: ctx.machine.value, context: ctx.state } : ctx.state,
    );
    const what = runtime.plugin.observe
      ? "Its observe() failed"
      : "The scratch folder cannot be read";
    const outside = await asConfigError(what, async () =>
      toJson(await observe(), "What it returned"),
    );
    return this.#withoutStreamId({ state: state as Json, outside });
  }

  get #opened(): PluginRuntime {
    if (!this.#runtime) throw new Error("The plugin has not been loaded.");
    return this.#runtime;
  }

  async #open(): Promise<CompiledPlugin> {
    process.chdir(this.#args.folder);
    const plugin = await compilePlugin(await this.#load());
    const journal = await Journal.open(this.#transcript, stream.name);
    this.#runtime = {
      plugin,
      journal,
      transcript: this.#transcript,
      caller: this.#caller,
      locks: new KeyLocks(),
    };
    return plugin;
  }

  #toolOf({ tool }: TestCall): CompiledTool {
    const found = this.#opened.plugin.tools.get(tool);
    const mayReconcile = this.#args.allowOutward && found?.definition.reconcile;
    if (found && (found.capability.effect !== "outward" || mayReconcile)) return found;
    throw new LogosError(
      "bad_config",
      `The plugin has changed during its check: ${tool} is not as it was.`,
    );
  }

  async #anchorOf({ n }: TestCall): Promise<Anchored | undefined> {
    let found: Anchored | undefined;
    for await (const page of this.#transcript.read(stream)) {
      const anchors = (page as unknown as Anchored[]).filter((entry) => "keys" in entry);
      found = anchors.findLast(({ call }) => originOf(call).seq === n) ?? found;
    }
    return found;
  }

  /** The call's id includes the stream's id, so no two cases share a `ctx.key`. */
  #incomingCall({ n, tool: name, args }: TestCall): IncomingCall {
    const request = {
      id: mintCallId(this.#opened.journal.state.id, n),
      name,
      args,
      session,
      owner,
    };
    return { request, cancelToken: new CancelToken(), onProgress() {} };
  }

  /** Masks the stream's id, so that cases compare equal even if a tool stores its key. */
  #withoutStreamId<Value>(value: Value): Value {
    return JSON.parse(JSON.stringify(value).replaceAll(this.#opened.journal.state.id, "check"));
  }
}

async function asConfigError<T>(what: string, work: () => T): Promise<Awaited<T>> {
  return withErrorPrefix(what, work).catch((error) => {
    throw new LogosError("bad_config", messageOf(error));
  });
}
