import type { ContextFrom, EventFromLogic } from "xstate";
import type { Agent } from "../../actors/harness/agent/definition.ts";
import type { TurnResult } from "../../actors/harness/requests.ts";
import type { Json, JsonObject } from "../../protocol/json.ts";
import type { StateValue } from "../../store/chart/persisted-chart.ts";
import type { UndoReport } from "../../store/session/entries.ts";
import type { PluginConfig } from "../config/schema.ts";
import type { SessionEvent } from "../render/entries.ts";

export interface CallOptions {
  /** Whose state the call sees, in a plugin with `scope: "session"`. */
  session?: string;
  signal?: AbortSignal;
  /** Replaces the tool's own limit and the config's. */
  timeoutMs?: number;
  /** Lets a tool run that needs approval, and any such tool that it calls. */
  approved?: boolean;
  /** Given what the tool reports as it runs. Reports may be lost. */
  onProgress?(data: Json): void;
}

export interface TurnOptions {
  /** Aborting it cancels the turn. */
  signal?: AbortSignal;
  /**
   * Given each piece of the model's text once it is recorded, and the whole of its present reply.
   * A later reply, or one that starts again with other words, begins on a new line.
   */
  onText?(piece: string, reply: string): void;
}

/** A call that is withheld until someone decides. `seq` is its place in its session's log. */
export type PendingCall = {
  seq: number;
  tool: string;
  args: Json;
  /** The sub-agent that made it, if one did. */
  session?: string;
};

export interface DecisionOptions extends TurnOptions {
  /** Which call. It may be left out if only one is pending. */
  seq?: number | "all";
  /** Whose, if sub-agents have calls at the same position. */
  session?: string;
}

/** A session's statechart, as it was recorded up to position `seq`. */
export type SessionSnapshot<Context = JsonObject> = {
  seq: number;
  /** `busy` is inside a turn, and `done` is in a final state. */
  status: "idle" | "busy" | "done";
  value: StateValue;
  context: Context;
  /** The types of the events that its state has a transition for. */
  accepts: string[];
  output?: Json;
  /** When its next timer is due, in milliseconds since 1970. */
  wakesAt?: number;
};

export type PluginStatus = {
  state: "active" | "waiting";
  provides: string[];
  waitingFor: string[];
  /** The plugins that wait for each other, if this is one of them. */
  cycle?: string[];
};

/** One conversation. It has a process only while it is working. */
export interface Session<A extends Agent = Agent> {
  readonly id: string;
  /** Runs one turn, through any deaths and waits. It is queued behind any turn that is ahead. */
  prompt(text: string, options?: TurnOptions): Promise<TurnResult>;
  /**
   * Gives the chart an event, and resolves once the work that this sets going has ended or come to
   * wait. If the session was at work already, it resolves once the event is recorded.
   */
  send(
    event: EventFromLogic<A["machine"]>,
    options?: TurnOptions,
  ): Promise<SessionSnapshot<ContextFrom<A["machine"]>>>;
  snapshot(): Promise<SessionSnapshot<ContextFrom<A["machine"]>>>;
  /** What has happened since position `after`, and then what happens, until `signal` aborts. */
  events(options?: { after?: number; signal?: AbortSignal }): AsyncIterableIterator<SessionEvent>;
  /** Finishes an interrupted turn. If there is none, it gives the last turn's outcome again. */
  resume(options?: TurnOptions): Promise<TurnResult>;
  /** Ends the turn, or if there is none drops the timers. It tells whether there was either. */
  cancel(): Promise<boolean>;
  /** The calls that made a turn reject with `approval_required`. */
  pending(): Promise<PendingCall[]>;
  /** Lets a pending call run, and goes on with the turn. */
  approve(options?: DecisionOptions): Promise<TurnResult>;
  /** Tells the model that a pending call was refused, and goes on with the turn. */
  deny(options?: DecisionOptions & { reason?: string }): Promise<TurnResult>;
  /**
   * Takes back the calls after position `to` of the log, which by default is all of them. Given the
   * report of a dry run as `plan`, it rejects with `conflict` if it would take back any other calls.
   */
  undo(options?: { to?: number; dryRun?: boolean; plan?: UndoReport }): Promise<UndoReport>;
  /** Copies the session up to position `at`, which by default is its end, with the id `as`. */
  fork(options?: { at?: number; as?: string }): Promise<Session<A>>;
  /** Deletes its transcript and its sub-agents'. Without `force`, it must have nothing left to do. */
  remove(options?: { force?: boolean }): Promise<void>;
}

/** A running system, as a program sees it. Its methods reject with a `LogosError`. */
export interface Logos {
  /** Resolves to the tool's result. It waits for a plugin that is being restarted. */
  call<Result = Json>(name: string, args?: object, options?: CallOptions): Promise<Result>;
  /** The session with this id, or a new one. `A`, the type of its agent, checks its events. */
  session<A extends Agent = Agent>(id?: string): Session<A>;
  /** Adds a plugin, which stays through restarts. With no `plugin`, it is the config's. */
  mount(name: string, plugin?: PluginConfig, options?: { parent?: string }): Promise<PluginStatus>;
  /** Replaces a plugin's code, and keeps its state. With no `plugin`, its file is loaded again. */
  swap(name: string, plugin?: PluginConfig): Promise<PluginStatus>;
  /** Replaces or revives a plugin, the model, the router, the observer or a running session. */
  restart(name: string): Promise<PluginStatus>;
  /** Removes a plugin and its children, and reverses their mounts. `left` is what `force` gave up. */
  unmount(name: string, options?: { force?: boolean }): Promise<{ left: string[] }>;
  /** Broadcasts to a topic's subscribers. It may be lost, and never waits for them. */
  publish(topic: string, data: unknown): void;
  /** Returns the function that unsubscribes. `onDropped` is told when a full queue lost some. */
  subscribe(
    topic: string,
    onData: (data: Json) => void,
    onDropped?: (count: number) => void,
  ): () => void;
  /** Leaves. A system that `start` began stops once nobody else is using it. */
  close(): Promise<void>;
}
