import type { ContextFrom } from "xstate";
import type { Agent } from "../../actors/harness/agent/definition.ts";
import type { TurnResult } from "../../actors/harness/requests.ts";
import type { AnyPlugin } from "../../actors/plugin/tool-types.ts";
import type { Json, JsonObject } from "../../protocol/json.ts";
import type { StateValue } from "../../store/chart/persisted-chart.ts";
import type { SessionStatus } from "../../store/index/summary.ts";
import type { UndoReport } from "../../store/session/entries.ts";
import type { Usage } from "../../store/session/usage.ts";
import type { Spending } from "../../store/system/spending.ts";
import type { ErasureReport } from "../../supervision/forgetting/erasure-report.ts";
import type { PluginConfig } from "../config/schema.ts";
import type { EventFor, SessionEventOf, TypedCall, ValueOf } from "./inferred.ts";
import type { Schedule, ScheduleInfo, ScheduleOptions } from "./schedule-types.ts";

export interface CallOptions {
  /** Whose state the call sees, in a plugin with `scope: "session"`. The default is the shared state. */
  session?: string;
  /**
   * The owner that the call is made for, whose state it sees in a plugin with `scope: "owner"`. The
   * default is the session's, or else none.
   */
  owner?: string;
  /** Aborting this cancels the call. */
  signal?: AbortSignal;
  /** The time limit in milliseconds. The default is the tool's, or else `limits.callTimeoutMs`. */
  timeoutMs?: number;
  /** If true, approves this call, and any call that the tool makes. The default is false. */
  approved?: boolean;
  /** Receives the progress that the tool reports as it runs. Reports may be lost. */
  onProgress?(data: Json): void;
}

export interface TurnOptions {
  /** Aborting this cancels the turn. */
  signal?: AbortSignal;
  /**
   * Aborting this lets go of a turn that waits for a timer, an event or a sub-agent, and rejects with
   * the signal's reason. The turn goes on. One that is at work is first awaited until it ends or waits.
   */
  detach?: AbortSignal;
  /**
   * Receives each piece of the model's text once it is recorded, and the present reply so far. A
   * later reply, or one that starts again with other words, begins on a new line.
   */
  onText?(piece: string, reply: string): void;
}

export interface KeyOption {
  /**
   * Makes the request safe to send again, from any program and at any later time: the same key is the
   * same turn, and gives the same result. With other content it is refused. The default is no key.
   */
  key?: string;
}

export interface PromptOptions extends KeyOption {
  /** If a turn is running, the prompt joins it at its next round, and is not queued. The default is false. */
  steer?: boolean;
  /** A W3C `traceparent` header, whose span becomes the parent of the turn's. The default is none. */
  traceparent?: string;
}

/**
 * A file is given by its `path`, or by its `data` as bytes, base64 or a data URL. It may be an image, a
 * PDF or a text, and its content says which. `name` defaults to the last part of `path`.
 */
export type PromptPart =
  | { type: "text"; text: string }
  | { type: "file"; path?: string; data?: Uint8Array | ArrayBuffer | string; name?: string };

export type PromptInput = string | PromptPart[];

export interface UndoOptions extends KeyOption {
  /** Only reports what would be undone, and what could not be. The default is false. */
  dryRun?: boolean;
  /** The report of a dry run. If any other calls would be undone, this rejects with `conflict`. */
  plan?: UndoReport;
}

export interface RewindOptions extends UndoOptions {
  /** How many of the last prompts to take back, with all that followed them, up to 100. The default is 1. */
  turns?: number;
  /** Rewinds even if an effect cannot be taken back. The model is told of those. The default is false. */
  force?: boolean;
  /** In place of `turns`, the `seq` of the `prompt` event of the first turn to take back. */
  before?: number;
}

/**
 * A prompt that has been recorded. The events of the turn that it begins have `key` as their `turn`, and
 * come at position `seq` or later.
 */
export type Submitted = { key: string; seq: number };

export interface EventOptions {
  /** Only the events after this position. The default is 0. */
  after?: number;
  /** Whether to wait for new events, once the recorded ones have been given. The default is true. */
  follow?: boolean;
  /** Aborting this ends the loop. */
  signal?: AbortSignal;
}

/** A file that came with a prompt. `id` is a hash of its content. */
export type SessionFile = { id: string; name: string; mediaType: string; data: Uint8Array };

/** A session must match every filter that is given. */
export interface OpenOptions {
  owner?: string;
  /** With null, a sub-agent does not match. */
  parent?: null;
}

/** One of a system's processes, as `logos ps` lists it. `failure` says why it was given up on. */
export type ProcessInfo = {
  id: string;
  kind: string;
  state: string;
  restarts: number;
  failure?: string;
};

/** What a session is created with. None of it can be changed afterwards. */
export interface SessionOptions {
  /** The default is a new id. */
  id?: string;
  /** One of the config's `agents`. The default is the first. */
  agent?: string;
  /** Your own id for the user whom the session is for. The default is none. */
  owner?: string;
  /** JSON of up to 16 KiB, for tools, hooks, charts and the system text. The default is none. */
  metadata?: JsonObject;
  /** The only tools that the session may use. `*` in a name is any characters. The default is all. */
  tools?: string[];
  /** The system text, in place of the agent's own. */
  system?: string;
  /** One of the config's `models`, in place of each agent's own. */
  model?: string;
  /** Runs the built-in loop, with no handoffs or sub-agents, in place of any chart. The default is false. */
  loop?: boolean;
}

/** A call that awaits approval. `seq` is its position in its session's log. */
export type PendingCall = {
  seq: number;
  tool: string;
  args: Json;
  /** Why a hook has asked for approval, if it said. */
  reason?: string;
  /** When the call is denied for want of a decision, in milliseconds since 1970. */
  expiresAt?: number;
  /** The sub-agent that made the call, if one did. */
  session?: string;
};

/** A call that may or may not have taken effect, and waits for a person to say which. */
export type UnsettledCall = Pick<PendingCall, "seq" | "tool" | "args" | "session"> & {
  /** The `ctx.key` that the tool was given, by which the other system may know the call. */
  key: string;
  /** Why the outcome is unknown. */
  reason: string;
};

export interface SettleOptions {
  happened: boolean;
  /** The call's result, if it happened. The default is a sentence which says that it did. */
  result?: Json;
  /** The `seq` of the call. The default is the unsettled call, if there is only one. */
  seq?: number;
  /** The session that made the call. This is needed only if sub-agents have calls with the same `seq`. */
  session?: string;
  /** Who says so, for the record. The default is the name of this process's user. */
  by?: string;
}

export interface DecisionOptions extends TurnOptions {
  /** The `seq` of the call to decide. The default is the pending call, if there is only one. */
  seq?: number | "all";
  /** The session that made the call. This is needed only if sub-agents have calls with the same `seq`. */
  session?: string;
  /** Who decides, for the record. The default is the name of this process's user. */
  by?: string;
}

/** A session's statechart, as it was recorded up to position `seq`. */
export type SessionSnapshot<Context = JsonObject, Value = StateValue> = {
  seq: number;
  /** `busy` is inside a turn, and `done` is in a final state. */
  status: "idle" | "busy" | "done";
  value: Value;
  context: Context;
  /** The types of event that the present state has a transition for, and that may come from outside. */
  accepts: string[];
  output?: Json;
  /** When the chart's next timer is due, in milliseconds since 1970. */
  wakesAt?: number;
};

/** One session in a listing. Times are in milliseconds since 1970. */
export type SessionInfo = SessionStatus & {
  id: string;
  owner?: string;
  /** The one of the config's `agents` that is active. */
  agent?: string;
  /** Only `session.info()` gives this. */
  metadata?: JsonObject;
  /** The state of the session's chart. */
  value?: StateValue;
  turns: number;
  usage: Usage;
  /** The two times are missing only if none of the session can be read. */
  createdAt?: number;
  updatedAt?: number;
  /** The start of the first prompt, on one line. */
  firstPrompt: string;
  /** The session's own calls that await approval. */
  pending?: PendingCall[];
  /** The session's own calls that wait to be settled. */
  unsettled?: UnsettledCall[];
  /** When the chart's next timer is due. */
  wakesAt?: number;
  /** The session whose sub-agent this is. */
  parent?: string;
  /** The id that the parent's chart gave this sub-agent, if it gave one. */
  actorId?: string;
  forkedFrom?: string;
};

/** A session must match every filter that is given. By default all sessions do. */
export interface SessionListOptions {
  /** Words that must all occur in its prompts or replies. Each may be the start of a longer word. */
  search?: string;
  state?: SessionInfo["state"] | SessionInfo["state"][];
  owner?: string;
  /** Only sessions in which this one of the config's `agents` is active. */
  agent?: string;
  /** Only this session's sub-agents, or with null, only sessions that are not sub-agents. */
  parent?: string | null;
  /** Only sessions last changed at this time or later. A number is in milliseconds since 1970. */
  since?: number | Date;
  /** Only sessions last changed before this time. */
  before?: number | Date;
  /** The most sessions on the page, up to 1,000. The default is 50. */
  limit?: number;
  /** The `next` of the page before. The default is to begin with the newest session. */
  cursor?: string;
}

/** `next` is the cursor of the following page. The last page has none. */
export type SessionPage = { sessions: SessionInfo[]; next?: string };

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
  /** Runs one turn, through any crashes and waits. If a turn is running, the prompt is queued. */
  prompt(input: PromptInput, options?: TurnOptions & PromptOptions): Promise<TurnResult>;
  /** Works as `prompt` does, but resolves once the prompt is recorded. `key` defaults to a new one. */
  submit(input: PromptInput, options?: PromptOptions): Promise<Submitted>;
  /** Works as `send` does, but resolves once the event is recorded. */
  submit(event: EventFor<A>, options?: KeyOption): Promise<Submitted>;
  /**
   * Sends the chart an event, and resolves once the work that it starts has ended or is waiting. If
   * the session was busy already, resolves once the event is recorded.
   */
  send(
    event: EventFor<A>,
    options?: TurnOptions & KeyOption,
  ): Promise<SessionSnapshot<ContextFrom<A["machine"]>, ValueOf<A>>>;
  snapshot(): Promise<SessionSnapshot<ContextFrom<A["machine"]>, ValueOf<A>>>;
  /** Describes the session as `sessions()` would, and gives its metadata too. */
  info(): Promise<SessionInfo>;
  /** Yields the past events, and then new ones until `signal` aborts. */
  events(options?: EventOptions): AsyncIterableIterator<SessionEventOf<A>>;
  /** Reads the files of the `prompt`, `queued` or `steer` event at position `seq`. */
  files(seq: number): Promise<SessionFile[]>;
  /** Resolves as `prompt` does, for the turn that has `key`, by default the last. It lifts no hold. */
  wait(options?: KeyOption & Pick<TurnOptions, "detach">): Promise<TurnResult>;
  /** Finishes an interrupted turn. If there is none, returns the last turn's outcome again. */
  resume(options?: TurnOptions): Promise<TurnResult>;
  /**
   * Ends the turn, or if there is none drops the timers. Resolves to whether there was either, once any
   * cleanup by the chart has ended. */
  cancel(): Promise<boolean>;
  /** With `force`, the chart and its sub-agents get no cleanup, and any that has begun is stopped. */
  cancel(options: { force?: boolean } & KeyOption): Promise<boolean>;
  /** The calls that await approval. */
  pending(): Promise<PendingCall[]>;
  /** Lets a pending call run, with `args` in place of its own if they are given, and goes on with the turn. */
  approve(options?: DecisionOptions & { args?: object }): Promise<TurnResult>;
  /** Tells the model that a pending call was refused, and goes on with the turn. */
  deny(options?: DecisionOptions & { reason?: string }): Promise<TurnResult>;
  /** Works as `approve` or `deny` does, but resolves once the decision is recorded. */
  decide(
    decision: Omit<DecisionOptions, keyof TurnOptions> & {
      approved: boolean;
      args?: object;
      reason?: string;
    },
  ): Promise<void>;
  /** The calls whose outcomes are unknown, and that the turn waits for. */
  unsettled(): Promise<UnsettledCall[]>;
  /** Says whether such a call took effect, and resolves once that is recorded. The turn then goes on. */
  settle(options: SettleOptions): Promise<void>;
  /** Undoes the calls after position `to` of the log. The default is 0, which undoes all of them. */
  undo(options?: UndoOptions & { to?: number }): Promise<UndoReport>;
  /**
   * Undoes the last turns, and has the model and the chart forget them. If an effect cannot be taken
   * back, this does nothing, and rejects with `conflict` and the list.
   */
  rewind(options?: RewindOptions): Promise<UndoReport>;
  /** Copies the session up to position `at`, by default its end, under the id `as`, by default a new one. */
  fork(options?: { at?: number; as?: string }): Promise<Session<A>>;
  /** Deletes the session and its sub-agents. Rejects if it has work left, unless `force` is true. */
  remove(options?: { force?: boolean }): Promise<void>;
  /**
   * Works as `remove` does, and also deletes every trace of them in the home, even if they were removed
   * earlier. The report names the places that it cannot reach.
   */
  erase(options?: { force?: boolean }): Promise<ErasureReport>;
}

/** A running system, as a program sees it. Its methods reject with a `LogosError`. */
export interface Logos {
  /** Calls a tool, and resolves to its result. The call waits for a plugin that is being restarted. */
  call<Result = Json>(name: string, args?: object, options?: CallOptions): Promise<Result>;
  /** Returns the session with this id, by default a new one. `A`, its agent's type, checks its events. */
  session<A extends Agent = Agent>(id?: string): Session<A>;
  /**
   * Creates a session for an owner, or with settings of its own. If the id is taken by a session that was
   * created in the same way, that one is returned. Otherwise this rejects with `conflict`.
   */
  createSession<A extends Agent = Agent>(options?: SessionOptions): Promise<Session<A>>;
  /**
   * Returns a session that exists and matches, and otherwise rejects with `unknown_session`. Once it has
   * been removed, a prompt is refused, and does not begin a new session as it would with `session`.
   */
  openSession<A extends Agent = Agent>(id: string, options?: OpenOptions): Promise<Session<A>>;
  /** Lists the config's `agents`. The first is the default. */
  agents(): { name: string; description?: string }[];
  /** Lists the processes. Rejects with `timeout` if no supervisor answers within five seconds. */
  processes(): Promise<ProcessInfo[]>;
  /** Lists a page of the sessions, the most recently changed first. */
  sessions(options?: SessionListOptions): Promise<SessionPage>;
  /**
   * Deletes every trace of an owner in the home: all their sessions, the calls that were made for them,
   * and their state in every plugin. With `force`, it also takes sessions that have work ahead.
   */
  erase(options: { owner: string; force?: boolean }): Promise<ErasureReport>;
  /** Returns what an owner has used this hour, day and month. Only `limits.ownerBudget` has it counted. */
  spending(owner: string): Promise<Spending>;
  /** Adds a schedule, which stays through restarts. If one has the name, it is replaced, and fires no slot again. */
  createSchedule(name: string, options: ScheduleOptions): Promise<Schedule>;
  schedule(name: string): Schedule;
  /** Lists the schedules and reminders, by default everyone's, with their last `firings`, by default 10. */
  schedules(options?: { owner?: string; firings?: number }): Promise<ScheduleInfo[]>;
  /** Adds a plugin, which stays through restarts. `plugin` defaults to the config's entry for `name`. */
  mount(name: string, plugin?: PluginConfig, options?: { parent?: string }): Promise<PluginStatus>;
  /** Replaces a plugin's code, and keeps its state. With no `plugin`, its file is loaded again. */
  swap(name: string, plugin?: PluginConfig): Promise<PluginStatus>;
  /** Replaces or revives a plugin, the model, the router, the observer or a running session. */
  restart(name: string): Promise<PluginStatus>;
  /** Removes a plugin and its children, and reverses their mounts. `left` is what `force` gave up. */
  unmount(name: string, options?: { force?: boolean }): Promise<{ left: string[] }>;
  /** Broadcasts to a topic's subscribers. It may be lost, and never waits for them. */
  publish(topic: string, data: unknown): void;
  /** Returns the function that unsubscribes. `onDropped` gets the number that a full queue has lost. */
  subscribe(
    topic: string,
    onData: (data: Json) => void,
    onDropped?: (count: number) => void,
  ): () => void;
  /** Disconnects. A system that `start` began stops once nobody else is using it. */
  close(): Promise<void>;
}

/** A running system whose `call` takes only the tools of the plugins `P`, each with its own types. */
export interface TypedLogos<P extends AnyPlugin> extends Omit<Logos, "call"> {
  call: TypedCall<P, CallOptions>;
}
