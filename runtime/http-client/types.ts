import type { TurnResult } from "../../actors/harness/requests.ts";
import type { ErrorCode } from "../../protocol/errors.ts";
import type { JsonObject } from "../../protocol/json.ts";
import type { UndoReport } from "../../store/session/entries.ts";
import type {
  EventOptions,
  KeyOption,
  PendingCall,
  SessionInfo,
  SessionPage,
  SessionSnapshot,
  SettleOptions,
  Submitted,
  UnsettledCall,
} from "../api/types.ts";
import type { SessionEvent } from "../render/events.ts";

/** How to reach a server. */
export interface ClientOptions {
  /** The server's address, with any path that its routes are mounted at. In a page, a path will do. */
  url: string;
  /** An API key or a JWT. A function is called before each attempt. The default is none, as for cookies. */
  token?: string | (() => string | Promise<string>);
  /** How long to keep retrying while no server answers, in milliseconds. The default is 60,000. */
  retryForMs?: number;
  /** The default is the global `fetch`. */
  fetch?: typeof fetch;
}

/** The body of an error. `pending` comes with `approval_required`, and the other lists with `conflict`. */
export type Problem = {
  status: number;
  code: ErrorCode;
  detail: string;
  pending?: PendingCall[];
} & Partial<Omit<UndoReport, "undone">>;

/** A file's `data` are bytes, a `Blob`, base64 or a data URL. */
export type RemotePrompt =
  | string
  | (
      | { type: "text"; text: string }
      | { type: "file"; data: Uint8Array | Blob | string; name?: string }
    )[];

/** Aborting `signal` ends only the request. To end a turn, call `cancel`. */
export type Abortable = { signal?: AbortSignal };

/** One of the calls that `pending` lists. */
export type CallToDecide = Pick<PendingCall, "seq" | "session">;

/** A session on a server. Its methods work as those of `Session` do. Each `key` defaults to a new one. */
export interface RemoteSession {
  readonly id: string;
  prompt(
    input: RemotePrompt,
    options?: KeyOption & Abortable & { steer?: boolean },
  ): Promise<TurnResult>;
  submit(
    input: RemotePrompt,
    options?: KeyOption & Abortable & { steer?: boolean },
  ): Promise<Submitted>;
  send(
    event: { type: string } & JsonObject,
    options?: KeyOption & Abortable,
  ): Promise<Omit<SessionSnapshot, "context">>;
  /** Goes on through lost connections and restarts of the server, with no gap and no repeat. */
  events(options?: EventOptions): AsyncIterableIterator<SessionEvent>;
  info(): Promise<SessionInfo>;
  pending(): Promise<PendingCall[]>;
  approve(call: CallToDecide, options?: Abortable & { args?: object }): Promise<TurnResult>;
  deny(call: CallToDecide, options?: Abortable & { reason?: string }): Promise<TurnResult>;
  unsettled(): Promise<UnsettledCall[]>;
  settle(call: CallToDecide, outcome: Pick<SettleOptions, "happened" | "result">): Promise<void>;
  cancel(options?: KeyOption & { force?: boolean }): Promise<boolean>;
  resume(options?: Abortable): Promise<TurnResult>;
  undo(options?: KeyOption & { to?: number; dryRun?: boolean }): Promise<UndoReport>;
  rewind(
    options?: KeyOption & { turns?: number; before?: number; force?: boolean; dryRun?: boolean },
  ): Promise<UndoReport>;
  fork(options?: { at?: number; as?: string }): Promise<RemoteSession>;
  /** Resolves too if the session is gone already. */
  remove(options?: { force?: boolean }): Promise<void>;
}

/** A server, as one caller sees it. Its methods reject with a `LogosError`. */
export interface Client {
  /** `id` is your own name for the session. Only an operator may give `owner` or `metadata`. */
  createSession(options?: {
    id?: string;
    agent?: string;
    owner?: string;
    metadata?: JsonObject;
  }): Promise<RemoteSession>;
  /** Returns a session that exists, by its id or by the name that you gave it. */
  session(id: string): RemoteSession;
  sessions(options?: {
    search?: string;
    state?: SessionInfo["state"];
    owner?: string;
    agent?: string;
    parent?: string;
    limit?: number;
    cursor?: string;
  }): Promise<SessionPage>;
}
