import { checkEvent } from "../actors/chart/effects.ts";
import {
  callSession,
  type SessionArgs,
  type TurnResult,
  type Waiting,
} from "../actors/harness/requests.ts";
import { uniqueId } from "../protocol/call-id.ts";
import { unwrap } from "../protocol/caller.ts";
import { hasCode, LogosError } from "../protocol/errors.ts";
import { isObject, type Json, toJson } from "../protocol/json.ts";
import { checkSessionId, sessionAddress, systemCalls, systemNodes } from "../protocol/names.ts";
import { nextTimer } from "../store/chart.ts";
import type { Decision, SessionEntry, UndoReport } from "../store/session-entries.ts";
import { SessionFold } from "../store/session-fold.ts";
import { expectSession, Family, forkSession } from "../store/session-tree.ts";
import { sessionStream, type Transcript } from "../store/transcript.ts";
import type { Client } from "./client.ts";
import type { DecisionOptions, PendingCall, SessionSnapshot, TurnOptions } from "./handle.ts";
import { choose, pendingIn, type Withheld } from "./pending.ts";
import { eventsOf, type SessionEvent } from "./session-events.ts";
import { awaitProgress, type Wait } from "./session-wait.ts";
import { type Stretch, TurnFollower, textFrom } from "./turn-follower.ts";

/** The commands show more of a turn than its text. */
export type WatchedTurn = TurnOptions & {
  onEntry?(entry: SessionEntry): void;
  /** The turn has come to wait for a timer or an event. */
  onWait?(snapshot: SessionSnapshot): void;
};

/** Sorts by the time that it was made. */
export function newSessionId(): string {
  const time = new Date().toISOString().slice(0, 19).replace(/[-:]/g, "").replace("T", "-");
  return `${time}-${uniqueId().slice(0, 8)}`;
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
    this.#transcript = client.transcript;
  }

  /** Whether the system will outlast this client's command. */
  get keptRunning(): boolean {
    return this.#client.joined.serving;
  }

  async prompt(text: string, options: WatchedTurn = {}): Promise<TurnResult> {
    if (typeof text !== "string" || !text.trim()) {
      throw new LogosError("bad_usage", "The prompt is empty. It must be some text.");
    }
    const args: SessionArgs = { op: "prompt", text: toJson(text, "The prompt") as string };
    return this.#turn(args, (id) => ({ request: id, after: this.#position }), options);
  }

  async send(given: unknown, options: WatchedTurn = {}): Promise<SessionSnapshot> {
    const args: SessionArgs = { op: "send", event: checkEvent(given) };
    const after = (await this.#transcript.last(sessionStream(this.id)))?.seq ?? 0;
    await this.#turn(args, (id) => ({ request: id, after }), options);
    return this.snapshot();
  }

  async resume(options: WatchedTurn = {}): Promise<TurnResult> {
    const { lastTurn } = await this.#read();
    const stretch = { request: lastTurn?.request, after: 0, onwards: true };
    return this.#turn({ op: "resume" }, () => stretch, options);
  }

  async snapshot(): Promise<SessionSnapshot> {
    return snapshotOf(await this.#read());
  }

  events(options: { after?: number; signal?: AbortSignal }): AsyncGenerator<SessionEvent, void> {
    const { bus } = this.#client;
    return eventsOf({ bus, transcript: this.#transcript, session: this.id }, options);
  }

  async fork({ at, as = newSessionId() }: { at?: number; as?: string }): Promise<ClientSession> {
    await forkSession(this.#transcript, { from: this.id, to: as, at });
    return new ClientSession(this.#client, as);
  }

  async remove(force: boolean): Promise<string[]> {
    await expectListed(this.#transcript, this.id);
    this.#position = 0;
    return (await this.#client.ask(systemCalls.remove, { session: this.id, force })) as string[];
  }

  async cancel(): Promise<boolean> {
    const client = this.#client;
    const dequeued =
      !client.bus.table.node(sessionAddress(this.id)) &&
      (await client.ask(systemCalls.dequeue, { session: this.id }));
    // A turn that had begun before it was queued has yet to be ended in its transcript.
    if (dequeued && !(await this.#transcript.has(sessionStream(this.id)))) return true;
    await expectSession(this.#transcript, this.id);
    return ((await this.#cancel()) || dequeued) as boolean;
  }

  async pending(): Promise<PendingCall[]> {
    return pendingIn(await new Family(this.#transcript, this.id).read());
  }

  async decide({
    seq,
    session,
    approved,
    reason,
    ...options
  }: DecisionOptions & Decision & WatchedTurn): Promise<TurnResult> {
    const family = await new Family(this.#transcript, this.id).read();
    const [{ position }] = family;
    // Named here, so that a request which is sent again cannot decide a call that came later.
    const chosen = choose(family, seq, session);
    const decision = (calls: Withheld[]): SessionArgs => {
      for (const call of calls) options.onEntry?.(call);
      const args = { op: "decide", calls: calls.map(({ call }) => call), approved, reason };
      return toJson(args, "The decision") as SessionArgs;
    };
    const stretch = (): Stretch => ({ after: position, onwards: true });
    const inSubAgents = [...chosen]
      .filter(([id]) => id !== this.id)
      .map(([id, calls]) =>
        // How a sub-agent's turn ends is for its parent to hear.
        new ClientSession(this.#client, id).#ask(decision(calls)).catch((error) => {
          if (hasCode(error, "conflict")) throw error;
        }),
      );
    await Promise.all(inSubAgents);
    const own = chosen.get(this.id);
    return this.#turn(own ? decision(own) : { op: "resume" }, stretch, options);
  }

  async undo({ to = 0, dryRun = false }: { to?: number; dryRun?: boolean }): Promise<UndoReport> {
    await expectSession(this.#transcript, this.id);
    if (!Number.isSafeInteger(to) || to < 0) {
      throw new LogosError(
        "bad_usage",
        '"to" must be a position in the log: a whole number from 0.',
      );
    }
    return (await this.#ask({ op: "undo", to, dryRun })) as UndoReport;
  }

  async #read(): Promise<SessionFold> {
    await expectSession(this.#transcript, this.id);
    return new SessionFold(this.id).catchUp(this.#transcript);
  }

  #turn(
    args: SessionArgs,
    stretchOf: (id: string) => Stretch,
    watch: WatchedTurn,
  ): Promise<TurnResult> {
    const { bus, caller, joined } = this.#client;
    const { signal, onText, onEntry } = watch;
    const cancelled = new LogosError("cancelled", "The turn was cancelled.");
    if (signal?.aborted) throw cancelled;
    // Before the prompt is recorded, so that a missing key leaves no failed turn behind.
    const needsModel =
      (args.op === "prompt" && !joined.ownAgent) || caller.catalog.expected(systemNodes.model);
    if (needsModel && !caller.catalog.route(systemCalls.model)) throw caller.catalog.missingModel();

    const listeners = [onText && textFrom(onText), onEntry].filter((each) => each !== undefined);
    return this.#client.systemCalls.next(async (id) => {
      const stretch = stretchOf(id);
      const follower =
        listeners.length > 0 &&
        new TurnFollower({
          ...stretch,
          bus,
          transcript: this.#transcript,
          session: this.id,
          onEntry: (entry) => {
            for (const listener of listeners) listener(entry);
          },
        });
      try {
        const onWait = async (fold: SessionFold): Promise<void> => {
          if (follower) await follower.read();
          watch.onWait?.(snapshotOf(fold));
        };
        return (await this.#follow(id, args, { signal, onWait })) as TurnResult;
      } catch (error) {
        if (!signal?.aborted) throw error;
        if (stretch.onwards) await this.#cancelUnfinished();
        else if (await this.#mayHaveBegun(id)) await this.#cancel(id);
        throw cancelled;
      } finally {
        if (follower) this.#position = await follower.finish();
      }
    });
  }

  /** Asks again under the same id each time that the turn has come out of a wait. */
  async #follow(
    id: string,
    args: SessionArgs,
    wait: Pick<Wait, "signal" | "onWait">,
  ): Promise<Json> {
    const { bus, caller } = this.#client;
    const family = new Family(this.#transcript, this.id);
    for (let asked = args; ; asked = args.op === "send" ? { ...args, follow: true } : args) {
      const result = unwrap(await callSession(caller, this.id, id, asked, wait));
      if (!isObject(result) || !("waiting" in result)) return result;
      const { waiting: position } = result as Waiting;
      await awaitProgress({ bus, family, position, ...wait });
    }
  }

  /** A prompt that was still in the queue must not wait there again, only to be cancelled. */
  async #mayHaveBegun(request: string): Promise<boolean> {
    if (this.#client.bus.table.node(sessionAddress(this.id))) return true;
    const { turns, queue } = await new SessionFold(this.id).catchUp(this.#transcript);
    return turns.has(request) || queue.has(request);
  }

  async #cancelUnfinished(): Promise<void> {
    const { unfinished } = await this.#read();
    if (unfinished) await this.#cancel(unfinished.request);
  }

  #cancel(request?: string): Promise<Json> {
    return this.#ask({ op: "cancel", request });
  }

  async #ask(args: SessionArgs): Promise<Json> {
    const { systemCalls, caller } = this.#client;
    return unwrap(await systemCalls.next((id) => callSession(caller, this.id, id, args)));
  }
}

/** Unlike `expectSession`, it lets one that is damaged through. */
export async function expectListed(transcript: Transcript, id: string): Promise<void> {
  await expectSession(transcript, id).catch((error) => {
    if (!hasCode(error, "bad_transcript")) throw error;
  });
}

function snapshotOf({ chart, position, unfinished }: SessionFold): SessionSnapshot {
  const { value = {}, context = {}, output, status } = chart?.snapshot ?? {};
  const wakesAt = nextTimer(chart)?.at;
  return {
    seq: position,
    status: unfinished ? "busy" : status === "done" ? "done" : "idle",
    value,
    context,
    accepts: chart?.accepts ?? [],
    ...(output !== undefined && { output }),
    ...(wakesAt !== undefined && { wakesAt }),
  };
}
