// A client's operations on one session. Those that change it are requests to its harness or to the
// supervisor. Those that only read, and `fork`, use the transcript directly.

import { checkEvent } from "../../actors/chart/effects.ts";
import type { RequestTarget, SessionArgs, TurnResult } from "../../actors/harness/requests.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { hasCode, prefixed, toError } from "../../protocol/errors.ts";
import { isObject, type Json } from "../../protocol/json.ts";
import {
  checkRequestKey,
  checkSessionId,
  parseTraceparent,
  systemCalls,
  systemNodes,
} from "../../protocol/names.ts";
import { nextTimer } from "../../store/chart/persisted-chart.ts";
import type { Decision } from "../../store/session/calls/verdicts.ts";
import type { SessionEntry, UndoReport } from "../../store/session/entries.ts";
import { forkSession } from "../../store/session/fork.ts";
import { loadSession } from "../../store/session/load.ts";
import { requestIdOf } from "../../store/session/requests/keys.ts";
import { turnCancelled } from "../../store/session/requests/turn.ts";
import type { SessionState } from "../../store/session/state.ts";
import { assertSessionExists, SessionTree } from "../../store/session/tree.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import { lastRemoval } from "../../store/system/removals.ts";
import type { ErasureReport } from "../../supervision/forgetting/erasure-report.ts";
import type {
  DecisionOptions,
  EventOptions,
  KeyOption,
  PendingCall,
  PromptInput,
  PromptOptions,
  SessionFile,
  SessionInfo,
  SessionSnapshot,
  SettleOptions,
  Submitted,
  TurnOptions,
  UnsettledCall,
} from "../api/types.ts";
import type { SessionEvent } from "../render/events.ts";
import type { Client } from "./client.ts";
import { pendingIn, sendDecision } from "./decisions/approvals.ts";
import { sendSettlement, unsettledIn } from "./decisions/settlements.ts";
import { recordedUnder } from "./interrupted-request.ts";
import { promptOfParts, readPromptFiles, textPrompt } from "./prompt-parts.ts";
import { eventsOf } from "./session-events.ts";
import { infoOfSession } from "./session-list.ts";
import { type EntryRange, TurnFollower } from "./turn-follower.ts";
import { TurnRequest } from "./turn-request.ts";
import { type RewindArgs, rewindRequestOf, type UndoArgs, undoRequestOf } from "./undo-requests.ts";

/** The options of a turn, with the callbacks by which commands show more than its text. */
export type WatchedTurn = TurnOptions & {
  onEntry?(entry: SessionEntry): void;
  /** Called when the turn starts to wait for a timer or an event. */
  onWait?(snapshot: SessionSnapshot): void;
};

/** Returns a new id. Ids sort by the time of their creation. */
export function newSessionId(): string {
  const time = new Date().toISOString().slice(0, 19).replace(/[-:]/g, "").replace("T", "-");
  return `${time}-${uniqueId().slice(0, 8)}`;
}

export class ClientSession {
  readonly id: string;
  readonly #client: Client;
  readonly #transcript: Transcript;
  readonly #target: RequestTarget;

  /** With a `target`, requests are only for that session, and cannot begin a new one after a removal. */
  constructor(client: Client, id = newSessionId(), target: RequestTarget = {}) {
    this.#target = target;
    this.id = checkSessionId(id);
    this.#client = client;
    this.#transcript = client.transcript;
  }

  /** Whether the system will outlast this client's command. */
  get keptRunning(): boolean {
    return this.#client.joined.serving;
  }

  async prompt(given: PromptInput, options: WatchedTurn & PromptOptions = {}): Promise<TurnResult> {
    return this.#withPrompt(given, options, (args) => this.#turn(args, {}, options));
  }

  async submit(
    given: PromptInput | object,
    { key = uniqueId(), ...options }: PromptOptions = {},
  ): Promise<Submitted> {
    const record = (args: SessionArgs & { op: "prompt" | "send" }): Promise<TurnResult> =>
      this.#turn({ ...args, submit: true }, {}, {});
    const seq: unknown = await (isObject(given)
      ? record({ op: "send", event: checkEvent(given), ...keyIn({ key }) })
      : this.#withPrompt(given as PromptInput, { ...options, key }, record));
    return { key, seq: seq as number };
  }

  /** `after` is the position from which the callbacks are given entries. */
  async wait({
    key,
    after,
    ...watch
  }: KeyOption & WatchedTurn & { after?: number }): Promise<TurnResult> {
    const named = key !== undefined && { request: requestIdOf("", checkRequestKey(key)) };
    return this.#turn({ op: "follow", ...named }, { after, onwards: !named, ...named }, watch);
  }

  /** A text is sent with nothing awaited first, so that prompts and cancels keep the order of their calls. */
  async #withPrompt(
    given: PromptInput,
    options: PromptOptions,
    send: (args: SessionArgs & { op: "prompt" }) => Promise<TurnResult>,
  ): Promise<TurnResult> {
    const { steer, traceparent } = options;
    const flags = {
      ...keyIn(options),
      ...(steer && { steer }),
      ...(parseTraceparent(traceparent) && { traceparent }),
    };
    const prompt = Array.isArray(given) ? await promptOfParts(given) : textPrompt(given);
    return send({ op: "prompt", ...prompt, ...flags });
  }

  async send(given: unknown, options: WatchedTurn & KeyOption = {}): Promise<SessionSnapshot> {
    const args: SessionArgs = { op: "send", event: checkEvent(given), ...keyIn(options) };
    await this.#turn(args, {}, options);
    return this.snapshot().catch((error) => {
      throw prefixed(
        "The event was delivered, but the session could not be read afterwards.",
        error,
      );
    });
  }

  async resume(options: WatchedTurn = {}): Promise<TurnResult> {
    const [{ lastTurn }, ...subAgents] = await new SessionTree(this.#transcript, this.id).read();
    await this.#resumeChangedCharts(subAgents, options.signal);
    const range = { request: lastTurn?.request, after: (lastTurn?.seq ?? 1) - 1, onwards: true };
    return this.#turn({ op: "resume" }, range, options);
  }

  /** Has each sub-agent that a change of chart has stopped try again, since its chart may be mended. */
  async #resumeChangedCharts(
    subAgents: SessionState[],
    signal: AbortSignal | undefined,
  ): Promise<void> {
    const args: SessionArgs = { op: "decide", calls: [], approved: false };
    for (const { held, stream } of subAgents) {
      // A decision on no calls resumes a session without waiting for it, and throws if it is still held.
      if (held?.misfit)
        await this.#client.askSession(stream.name, args, signal).catch((error) => {
          if (!signal?.aborted && !hasCode(error, "chart_changed")) throw error;
        });
    }
  }

  async info(): Promise<SessionInfo> {
    return infoOfSession(await this.#read());
  }

  async snapshot(): Promise<SessionSnapshot> {
    return snapshotOf(await this.#read());
  }

  files(seq: number): Promise<SessionFile[]> {
    return readPromptFiles(this.#transcript, this.id, seq);
  }

  events(options: EventOptions): AsyncGenerator<SessionEvent, void> {
    const { bus } = this.#client;
    return eventsOf({ bus, transcript: this.#transcript, session: this.id }, options);
  }

  async fork({ at, as = newSessionId() }: { at?: number; as?: string }): Promise<ClientSession> {
    await forkSession(this.#transcript, { from: this.id, to: as, at });
    return new ClientSession(this.#client, as);
  }

  async remove(force: boolean): Promise<string[]> {
    await assertSessionListed(this.#transcript, this.id);
    return (await this.#askToRemove(systemCalls.remove, { session: this.id, force })) as string[];
  }

  async erase(force: boolean): Promise<ErasureReport> {
    const args = { sessions: [this.id], force };
    return (await this.#askToRemove(systemCalls.erase, args)) as ErasureReport;
  }

  async #askToRemove(call: string, args: Json): Promise<Json> {
    const client = this.#client;
    const result = await client.ask(call, args).catch((error) => this.#explainFailedRemoval(error));
    // A prompt that follows must not be sent to the harness of the session that has just gone.
    client.sessionCaller.forget(this.id);
    return result;
  }

  /** Cancels the open turn. If there is none, cancels any prompt that is on its way to the session. */
  async cancel(force?: boolean, key?: string): Promise<boolean> {
    const client = this.#client;
    // The retry of a cancel must not withdraw a prompt that has come since.
    if (key !== undefined && (await recordedUnder(this.#transcript, this.id, "cancel", key)))
      return (await this.#ask({ op: "cancel", key })) === true;
    const own = [...(client.openRequests.get(this.id) ?? [])];
    const hasHarness = client.sessionCaller.hasLocation(this.id);
    const withdrawn = !hasHarness && (await this.#withdrawWaiting());
    try {
      await assertSessionExists(this.#transcript, this.id);
      const onTheirWay = own.map(({ id }) => id);
      const origins = await Promise.all(own.map(({ origin }) => origin));
      const origin = origins.find(({ seq }) => seq === 0) ?? origins[0];
      const args = { op: "cancel", onTheirWay, force, origin, key } as const;
      return (await this.#ask(args)) === true || withdrawn;
    } catch (error) {
      // The session does not exist, but these prompts would create it, so they are withdrawn.
      if (!hasCode(error, "unknown_session") || (own.length === 0 && !withdrawn)) throw error;
      await Promise.all(own.map((request) => request.withdraw()));
      return true;
    }
  }

  async pending(): Promise<PendingCall[]> {
    return pendingIn(await new SessionTree(this.#transcript, this.id).read());
  }

  async decide(options: DecisionOptions & Decision & WatchedTurn): Promise<TurnResult> {
    return sendDecision(this.#client, this.id, options, (args, after) =>
      this.#run(args ?? { op: "follow" }, { after, onwards: true }, options),
    );
  }

  async recordDecision(options: DecisionOptions & Decision): Promise<void> {
    await sendDecision(
      this.#client,
      this.id,
      options,
      async (args) => args && this.#ask({ ...args, follow: false }),
    );
  }

  async unsettled(): Promise<UnsettledCall[]> {
    return unsettledIn(await new SessionTree(this.#transcript, this.id).read());
  }

  settle(options: SettleOptions): Promise<void> {
    return sendSettlement(this.#client, this.id, options);
  }

  async undo(options: UndoArgs): Promise<UndoReport> {
    return (await this.#ask(await undoRequestOf(this.#transcript, this.id, options))) as UndoReport;
  }

  async rewind(options: RewindArgs): Promise<UndoReport> {
    return (await this.#ask(
      await rewindRequestOf(this.#transcript, this.id, options),
    )) as UndoReport;
  }

  #ask(args: SessionArgs & RequestTarget): Promise<Json> {
    return this.#client.askSession(this.id, { ...args, owner: this.#target.owner });
  }

  /**
   * Adds to a storage error how far the removal has got. A removal whose reply was lost is sent again,
   * and the second attempt's error says nothing of what the first one did.
   */
  async #explainFailedRemoval(error: unknown): Promise<never> {
    if (!hasCode(error, "storage_failed") || /removed|removal of/.test(error.message)) throw error;
    const progress = await this.#removalProgress().catch(() => "may be partly removed");
    throw progress ? prefixed(`Session "${this.id}" ${progress}.`, error) : error;
  }

  async #removalProgress(): Promise<string | undefined> {
    const last = await lastRemoval(this.#transcript);
    if (!(await this.#transcript.has(sessionStream(this.id)))) return "was removed";
    const isUnfinished = last?.type === "removed" && last.sessions.at(-1)?.name === this.id;
    return isUnfinished
      ? "is partly removed, and the next `rm` or start will finish that"
      : undefined;
  }

  /** Cancels the prompts that wait for this session to be given a harness, whoever sent them. */
  async #withdrawWaiting(): Promise<boolean> {
    const { openTurn } = await loadSession(this.#transcript, this.id);
    return (
      !openTurn && (await this.#client.ask(systemCalls.dequeue, { session: this.id })) === true
    );
  }

  async #read(): Promise<SessionState> {
    await assertSessionExists(this.#transcript, this.id);
    return loadSession(this.#transcript, this.id);
  }

  #turn(args: SessionArgs, range: Partial<EntryRange>, watch: WatchedTurn): Promise<TurnResult> {
    if (watch.signal?.aborted) throw toError(turnCancelled);
    return this.#run(args, range, watch);
  }

  /** Sends a request and follows its turn. `range.onwards` is set if the request begins no turn itself. */
  #run(args: SessionArgs, range: Partial<EntryRange>, watch: WatchedTurn): Promise<TurnResult> {
    const client = this.#client;
    const { catalog } = client.caller;
    // This comes before the prompt is recorded, so that a missing key leaves no failed turn behind.
    const needsModel =
      (args.op === "prompt" && !client.joined.ownAgent) || catalog.expected(systemNodes.model);
    if (needsModel && !catalog.route(systemCalls.model)) throw catalog.missingModelError();

    return client.systemCalls.next(async (id) => {
      const request = new TurnRequest(client, this.id, id, { ...args, ...this.#target });
      const after = range.after ?? request.start.then(({ seq }) => seq);
      const followed = { request: range.onwards ? undefined : request.id, ...range, after };
      const follower = this.#followerOf(followed, watch);
      const onWait = async (state: SessionState): Promise<void> => {
        await follower?.read();
        watch.onWait?.(snapshotOf(state));
      };
      const open = client.openRequests.get(this.id) ?? new Set();
      if (!range.onwards && args.op !== "follow")
        client.openRequests.set(this.id, open.add(request));
      let result: TurnResult | undefined;
      try {
        result = (await request.run({
          signal: watch.signal,
          detach: watch.detach,
          onWait,
        })) as TurnResult;
        return result;
      } finally {
        if (open.delete(request) && open.size === 0) client.openRequests.delete(this.id);
        await follower?.finish(result?.text);
      }
    });
  }

  #followerOf(range: EntryRange, { onText, onEntry }: WatchedTurn): TurnFollower | undefined {
    if (!onText && !onEntry) return undefined;
    return new TurnFollower({
      ...range,
      bus: this.#client.bus,
      transcript: this.#transcript,
      session: this.id,
      onText,
      onEntry,
    });
  }
}

function keyIn({ key }: KeyOption): KeyOption {
  return key === undefined ? {} : { key: checkRequestKey(key) };
}

/** Like `assertSessionExists`, but accepts a session whose transcript is damaged. */
export async function assertSessionListed(transcript: Transcript, id: string): Promise<void> {
  await assertSessionExists(transcript, id).catch((error) => {
    if (!hasCode(error, "bad_transcript")) throw error;
  });
}

function snapshotOf({ chart, position, openTurn }: SessionState): SessionSnapshot {
  const { value = {}, context = {}, output, status } = chart?.snapshot ?? {};
  const wakesAt = nextTimer(chart)?.at;
  return {
    seq: position,
    status: openTurn ? "busy" : status === "done" ? "done" : "idle",
    value,
    context,
    accepts: chart?.accepts ?? [],
    ...(output !== undefined && { output }),
    ...(wakesAt !== undefined && { wakesAt }),
  };
}
