import type { SessionArgs, TurnResult } from "../actors/harness/service.ts";
import { uniqueId } from "../protocol/call-id.ts";
import { unwrap } from "../protocol/caller.ts";
import { LogosError } from "../protocol/errors.ts";
import { type Json, toJson } from "../protocol/json.ts";
import type { Outcome } from "../protocol/messages.ts";
import { checkSessionId, sessionAddress, systemCalls } from "../protocol/names.ts";
import type { Decision, SessionEntry, UndoReport } from "../store/session-entries.ts";
import { SessionFold } from "../store/session-fold.ts";
import { SqliteTranscript } from "../store/sqlite.ts";
import { sessionStream, type Transcript } from "../store/transcript.ts";
import type { Client } from "./client.ts";
import type { DecisionOptions, PendingCall, TurnOptions } from "./handle.ts";
import { TurnFollower, textFrom } from "./turn-follower.ts";

/** The commands show more of a turn than its text. */
export type WatchedTurn = TurnOptions & { onEntry?(entry: SessionEntry): void };

/** Sorts by the time that it was made. */
export function newSessionId(): string {
  const time = new Date().toISOString().slice(0, 19).replace(/[-:]/g, "").replace("T", "-");
  return `${time}-${uniqueId().slice(0, 8)}`;
}

export async function expectSession(transcript: Transcript, id: string): Promise<void> {
  if (await transcript.has(sessionStream(checkSessionId(id)))) return;
  const message = `There is no session "${id}". List them with \`logos sessions\`.`;
  throw new LogosError("unknown_session", message);
}

export class ClientSession {
  readonly id: string;
  readonly #client: Client;
  readonly #transcript: Transcript;
  /** How far earlier turns were followed, so that the next need not read them again. */
  #position = 0;

  constructor(client: Client, id = newSessionId()) {
    this.id = checkSessionId(id);
    this.#client = client;
    this.#transcript = new SqliteTranscript(client.home.path);
  }

  async prompt(text: string, options: WatchedTurn = {}): Promise<TurnResult> {
    if (typeof text !== "string" || !text.trim()) {
      throw new LogosError("bad_usage", "The prompt is empty. It must be some text.");
    }
    const args: SessionArgs = { op: "prompt", text: toJson(text, "The prompt") as string };
    return this.#client.systemCalls.next((id) =>
      this.#turn(id, args, { request: id, after: this.#position }, options),
    );
  }

  async resume(options: WatchedTurn = {}): Promise<TurnResult> {
    const { lastTurn } = await this.#read();
    const turn = { request: lastTurn?.request ?? "", after: 0 };
    return this.#client.systemCalls.next((id) => this.#turn(id, { op: "resume" }, turn, options));
  }

  async cancel(): Promise<boolean> {
    const client = this.#client;
    const dequeued =
      !client.bus.table.node(sessionAddress(this.id)) &&
      (await client.ask(systemCalls.dequeue, { session: this.id }));
    // A turn that had begun before it was queued has yet to be ended in its transcript.
    if (dequeued && !(await new SessionFold(this.id).catchUp(this.#transcript)).unfinished)
      return true;
    await expectSession(this.#transcript, this.id);
    return (await this.#cancel()) as boolean;
  }

  async pending(): Promise<PendingCall[]> {
    return pendingIn(await this.#read());
  }

  async decide({
    seq,
    approved,
    reason,
    ...options
  }: DecisionOptions & Decision & WatchedTurn): Promise<TurnResult> {
    const fold = await this.#read();
    // Named here, so that a request which is sent again cannot decide a call that came later.
    const chosen = choose(fold, seq);
    for (const call of chosen) options.onEntry?.(call);
    const args: SessionArgs = {
      op: "decide",
      calls: chosen.map(({ call }) => call),
      approved,
      reason,
    };
    const turn = { request: fold.lastTurn?.request ?? "", after: fold.position, within: true };
    return this.#client.systemCalls.next((id) =>
      this.#turn(id, toJson(args, "The decision") as SessionArgs, turn, options),
    );
  }

  async undo({ to = 0, dryRun = false }: { to?: number; dryRun?: boolean }): Promise<UndoReport> {
    await expectSession(this.#transcript, this.id);
    if (!Number.isSafeInteger(to) || to < 0) {
      throw new LogosError(
        "bad_usage",
        '"to" must be a position in the log: a whole number from 0.',
      );
    }
    const outcome = await this.#client.systemCalls.next((id) =>
      this.#send(id, { op: "undo", to, dryRun }),
    );
    return unwrap(outcome) as UndoReport;
  }

  async #read(): Promise<SessionFold> {
    await expectSession(this.#transcript, this.id);
    return new SessionFold(this.id).catchUp(this.#transcript);
  }

  async #turn(
    id: string,
    args: SessionArgs,
    turn: { request: string; after: number; within?: boolean },
    { signal, onText, onEntry }: WatchedTurn,
  ): Promise<TurnResult> {
    const { bus, caller } = this.#client;
    const cancelled = new LogosError("cancelled", "The turn was cancelled.");
    if (signal?.aborted) throw cancelled;
    // Before the prompt is recorded, so that a missing key leaves no failed turn behind.
    if (!caller.catalog.route(systemCalls.model)) throw caller.catalog.missingModel();

    const listeners = [onText && textFrom(onText), onEntry].filter((each) => each !== undefined);
    const follower =
      listeners.length > 0 &&
      new TurnFollower({
        ...turn,
        bus,
        transcript: this.#transcript,
        session: this.id,
        onEntry: (entry) => {
          for (const listener of listeners) listener(entry);
        },
      });
    try {
      const outcome = await this.#send(id, args, signal);
      if (!("error" in outcome && signal?.aborted)) return unwrap(outcome) as TurnResult;
      if (await this.#mayHaveBegun(turn.request)) await this.#cancel(turn.request);
      throw cancelled;
    } finally {
      if (follower) this.#position = await follower.finish();
    }
  }

  /** A prompt that was still in the queue must not wait there again, only to be cancelled. */
  async #mayHaveBegun(request: string): Promise<boolean> {
    if (this.#client.bus.table.node(sessionAddress(this.id))) return true;
    return (await new SessionFold(this.id).catchUp(this.#transcript)).turns.has(request);
  }

  async #cancel(request?: string): Promise<Json> {
    const { systemCalls } = this.#client;
    return unwrap(await systemCalls.next((id) => this.#send(id, { op: "cancel", request })));
  }

  #send(id: string, args: SessionArgs, signal?: AbortSignal): Promise<Outcome> {
    const name = sessionAddress(this.id);
    // As a `read`, because a session takes each request once however often it is sent.
    const route = { node: name, effect: "read" } as const;
    const wake = (): Promise<Json> => this.#client.ask(systemCalls.wake, { session: this.id });
    return this.#client.caller.call({ id, name, args: args as Json }, { route, signal, wake });
  }
}

export function pendingIn({ pending }: SessionFold): PendingCall[] {
  return pending.map(({ seq, name, args }) => ({ seq, tool: name, args }));
}

function choose(
  { pending, stream }: SessionFold,
  seq: DecisionOptions["seq"],
): SessionFold["pending"] {
  const chosen = pending.filter((call) => seq === undefined || seq === "all" || seq === call.seq);
  if (chosen.length === 1 || (chosen.length > 1 && seq === "all")) return chosen;
  const choices = pending.map((call) => `${call.seq} (${call.name})`).join(", ");
  const message = choices
    ? `Say which call: ${choices}, or all.`
    : `Session "${stream.name}" has no call that waits for approval.`;
  throw new LogosError("bad_usage", message);
}
