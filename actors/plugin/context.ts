// Builds the `ctx` that a tool is given, including `ctx.call`, by which one tool calls another.

import type { CancelToken } from "../../protocol/async/cancel-token.ts";
import type { OnProgress, Request } from "../../protocol/bus/bus.ts";
import { nestedCallId, originOf } from "../../protocol/call-id.ts";
import type { Caller } from "../../protocol/calls/caller.ts";
import { unwrap } from "../../protocol/calls/outcomes.ts";
import { LogosError } from "../../protocol/errors.ts";
import { hookAbove } from "../../protocol/hooks.ts";
import { type Json, type JsonObject, toJson } from "../../protocol/json.ts";
import type { Destination } from "../../protocol/routing/catalog.ts";
import type { Patch } from "../../store/chart/patch.ts";
import type { StateChange } from "../../store/plugin/entries.ts";
import { ownerScopeOf } from "../../store/plugin/owner-scope.ts";
import { identityIn } from "../../store/session/profile.ts";
import { type ChunkedJson, plainOf } from "../../store/state/chunked.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import type { Failpoint, FailpointHook, FailpointName } from "../node/failpoints.ts";
import type { KeyLocks } from "./calls/key-locks.ts";
import type { CompiledPlugin } from "./compile.ts";
import type { MountContext, ToolContext } from "./definition.ts";
import { checkNestedCall } from "./hooks/nested-calls.ts";
import type { Journal } from "./journal.ts";
import type { StateVersion } from "./pending-records.ts";
import { filesOfSession } from "./session-files.ts";
import { ChartDraft, type StateView, stateRule } from "./state/state.ts";

/** The dependencies that all the parts of one running plugin share. */
export interface PluginRuntime {
  plugin: CompiledPlugin;
  journal: Journal;
  transcript: Transcript;
  caller: Caller;
  locks: KeyLocks;
  onFailpoint?: FailpointHook;
}

/** A call as it reached the plugin. */
export interface IncomingCall {
  request: Request;
  cancelToken: CancelToken;
  onProgress: OnProgress;
  /** Set if the call sees a state that is not yet committed. Nothing may leave the call until this resolves. */
  stateCommitted?: Promise<void>;
  /** The context is for the tool's `reconcile`, and not for its run. */
  isReconciling?: true;
}

const maxNesting = 8;

export function failpointOf(point: FailpointName, { id, name, session }: Request): Failpoint {
  return { point, call: id, tool: name, session };
}

/** Returns whose state a call sees: its session's name, its owner's scope, or "" for the shared state. */
export function scopeOf({ plugin }: PluginRuntime, { session, owner }: Request): string {
  if (plugin.scope === "owner") return owner === undefined ? "" : ownerScopeOf(owner);
  return (plugin.scope === "session" && session) || "";
}

/** A session's or an owner's state can be read only inside `Journal.withState`. */
export function currentStateOf({ plugin, journal }: PluginRuntime, scope: string): ChunkedJson {
  const state = journal.state.states.current(scope);
  return state === undefined ? plugin.initialState : state;
}

/** Returns the state as frozen JSON, which takes a pass over each wide part that has changed. */
export function stateOf(runtime: PluginRuntime, scope: string): Json {
  return plainOf(currentStateOf(runtime, scope));
}

export function changeOf(
  { plugin }: PluginRuntime,
  { scope, value }: StateVersion,
  patch: Patch[],
): StateChange {
  if (value !== undefined) return { scope, patch };
  // A scope's first change records the initial state too, in case the author later edits it.
  return { scope, patch: [["=", [], plugin.initialState], ...patch] };
}

/** Without a draft, `ctx.state` is what `show` makes of the committed state. */
export function toolContext(
  runtime: PluginRuntime,
  incoming: IncomingCall,
  draft?: StateView,
  show = plainOf,
): ToolContext {
  return new Context(runtime, incoming, draft, show);
}

/** This is a class because V8 takes longer to create an object with getters than to run a call. */
class Context implements ToolContext {
  readonly key: string;
  readonly session: string | undefined;
  readonly call: ToolContext["call"];
  readonly has: ToolContext["has"];
  readonly progress: ToolContext["progress"];
  readonly files: ToolContext["files"];
  readonly traceparent: ToolContext["traceparent"];
  readonly #runtime: PluginRuntime;
  readonly #incoming: IncomingCall;
  readonly #draft: StateView | undefined;
  readonly #show: typeof plainOf;
  #metadata: JsonObject | undefined;

  constructor(
    runtime: PluginRuntime,
    incoming: IncomingCall,
    draft: StateView | undefined,
    show: typeof plainOf,
  ) {
    const { call, has } = callingContext(runtime, incoming.request, incoming);
    this.key = incoming.request.id;
    this.session = incoming.request.session;
    this.call = call;
    this.has = has;
    this.files = () => filesOfSession(runtime.transcript, this.session);
    this.traceparent = async () =>
      this.session &&
      (await import("../traces/call-context.ts")).traceparentOf(
        runtime.transcript,
        this.session,
        this.key,
      );
    this.progress = (data) => reportProgress(incoming, toJson(data, "Progress"));
    this.#runtime = runtime;
    this.#incoming = incoming;
    this.#draft = draft;
    this.#show = show;
  }

  get owner(): string | undefined {
    return this.#incoming.request.owner;
  }

  get agent(): string | undefined {
    return this.#incoming.request.agent;
  }

  /** A tool is given a copy, so that a change to it cannot reach the calls that the tool makes. */
  get metadata(): JsonObject {
    this.#metadata ??= structuredClone(this.#incoming.request.metadata ?? {});
    return this.#metadata;
  }

  get signal(): AbortSignal {
    return this.#incoming.cancelToken.signal;
  }

  get state(): unknown {
    return this.#view().value;
  }

  set state(next: unknown) {
    if (!this.#draft) throw new Error(stateRule);
    this.#draft.value = next as Json;
  }

  get machine(): ToolContext["machine"] {
    const { machine } = this.#view();
    if (!machine) throw new Error('ctx.machine is for a plugin that has a "machine"');
    return machine;
  }

  #view(): StateView {
    const { chart } = this.#runtime.plugin;
    const stored = currentStateOf(this.#runtime, scopeOf(this.#runtime, this.#incoming.request));
    if (this.#draft) return this.#draft;
    return chart ? new ChartDraft(chart, plainOf(stored), false) : { value: this.#show(stored) };
  }
}

function reportProgress({ onProgress, stateCommitted }: IncomingCall, data: Json): void {
  if (!stateCommitted) onProgress(data);
  // If that commit fails, the call is run again, and reports again.
  else stateCommitted.then(() => onProgress(data)).catch(() => {});
}

/**
 * Returns `ctx.call` and `ctx.has`. A nested call's id derives from its parent's, its tool's name
 * and a count, so a parent that runs again sends the same ids, and repeats no effect.
 */
export function callingContext(
  { caller, journal, onFailpoint }: Pick<PluginRuntime, "caller" | "journal" | "onFailpoint">,
  from: Omit<Request, "name" | "args">,
  { cancelToken, stateCommitted, isReconciling }: Partial<IncomingCall> = {},
): Pick<MountContext, "call" | "has"> {
  const { id: parent, session, owner, approved } = from;
  let callsMade: Map<string, number> | undefined;
  return {
    has: (name) => caller.catalog.needs.isMet(name),
    async call<Result>(name: string, given: object = {}): Promise<Result> {
      if (originOf(parent).depth >= maxNesting) {
        throw new LogosError("too_large", `Tools may call tools only ${maxNesting} deep.`);
      }
      callsMade ??= new Map();
      const nth = (callsMade.get(name) ?? 0) + 1;
      callsMade.set(name, nth);
      const id = nestedCallId(parent, name, nth);
      const args = toJson(given, `The input of ${name}`);
      if (stateCommitted) await stateCommitted;

      const { sent } = journal.state.retained(id);
      const route = sent?.route ?? caller.catalog.tool(name);
      // Until the supervisor has listed the nodes to expect, a hook that is restarting would seem gone.
      if (session !== undefined && !caller.catalog.isReady) await caller.catalog.ready();
      const hook = hookAbove(parent);
      if (hook === "beforePrompt" && route.effect !== "read")
        throw new LogosError(
          "bad_usage",
          `beforePrompt may run twice, so it can call only read tools, and not ${name}.`,
        );
      // Any other tool's first answer is kept under this id, and would be given to every later question.
      if (isReconciling && route.effect !== "read")
        throw new LogosError(
          "bad_usage",
          `reconcile needs a fresh answer, so it can call only read tools, and not ${name}.`,
        );
      const request = {
        id,
        name,
        args,
        session,
        ...identityIn(from),
        approved,
        timeoutMs: route.timeoutMs,
      };
      // A hook's own calls are not judged, or they could lead back to it without end. A mount effect's
      // come before the plugins are all known.
      if (!hook && cancelToken && caller.catalog.hooks("beforeTool").length > 0)
        request.args = await checkNestedCall({ caller, journal }, request, cancelToken.signal);
      if (onFailpoint && route.effect === "outward" && route.approval && !approved)
        await onFailpoint({ withheld: name });
      const record = (destination: Destination): Promise<void> =>
        journal.record({ type: "sent", call: id, tool: name, session, owner, ...destination });
      // Record the provider before sending. After a crash the tool's name may resolve to a standby,
      // which has no record of this call and would run it again.
      if (!sent && route.effect !== "read") await record({ route });
      const outcome = await caller.call(request, {
        route,
        signal: cancelToken?.signal,
        resent: sent !== undefined,
        destinationLog: { sent, record },
      });
      return unwrap(outcome) as Result;
    },
  };
}
