// A client's operations on one session. Those that change it are requests to its harness or to the
// supervisor. Those that only read, and `fork`, use the transcript directly.

import { checkEvent } from "../../actors/chart/effects.ts";
import type { SessionArgs, TurnResult, UndoRequest } from "../../actors/harness/requests.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { hasCode, LogosError, toError, toFailure } from "../../protocol/errors.ts";
import { type Json, toJson } from "../../protocol/json.ts";
import { checkRequestKey, checkSessionId, systemCalls, systemNodes } from "../../protocol/names.ts";
import { nextTimer } from "../../store/chart/persisted-chart.ts";
import type { Decision } from "../../store/session/calls/verdicts.ts";
import type { SessionEntry, UndoReport } from "../../store/session/entries.ts";
import { forkSession } from "../../store/session/fork.ts";
import { loadSession } from "../../store/session/load.ts";
import { turnCancelled } from "../../store/session/requests/turn.ts";
import type { SessionState } from "../../store/session/state.ts";
import { maxRewoundTurns } from "../../store/session/state.ts";
import { assertSessionExists, SessionTree } from "../../store/session/tree.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import { lastRemoval } from "../../store/system/removals.ts";
import type { ErasureReport } from "../../supervision/forgetting/erasure-report.ts";
import type {
  DecisionOptions,
  KeyOption,
  PendingCall,
  PromptInput,
  PromptOptions,
  RewindOptions,
  SessionInfo,
  SessionSnapshot,
  Submitted,
  TurnOptions,
} from "../api/types.ts";
import type { SessionEvent } from "../render/events.ts";
import {
  checkDecision,
  type PendingEntry,
  pendingIn,
  selectPending,
  userName,
} from "./approvals.ts";
import type { Client } from "./client.ts";
import { promptOfParts, textPrompt } from "./prompt-parts.ts";
import { eventsOf } from "./session-events.ts";
import { infoOfSession } from "./session-list.ts";
import { type EntryRange, TurnFollower } from "./turn-follower.ts";
import { TurnRequest } from "./turn-request.ts";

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
  readonly #stream: string | undefined;

  /** With `stream`, the session's unique id, a request cannot begin a new session after a removal. */
  constructor(client: Client, id = newSessionId(), stream?: string) {
    this.#stream = stream;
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
    given: PromptInput,
    { key = uniqueId(), steer }: PromptOptions = {},
  ): Promise<Submitted> {
    await this.#withPrompt(given, { key, steer }, (args) =>
      this.#turn({ ...args, submit: true }, {}, {}),
    );
    return { key };
  }

  /** A text is sent with nothing awaited first, so that prompts and cancels keep the order of their calls. */
  async #withPrompt(
    given: PromptInput,
    options: PromptOptions,
    send: (args: SessionArgs & { op: "prompt" }) => Promise<TurnResult>,
  ): Promise<TurnResult> {
    const flags = { ...keyIn(options), ...(options.steer && { steer: true as const }) };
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

  events(options: { after?: number; signal?: AbortSignal }): AsyncGenerator<SessionEvent, void> {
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
  async cancel(force?: boolean): Promise<boolean> {
    const client = this.#client;
    const own = [...(client.openRequests.get(this.id) ?? [])];
    const hasHarness = client.sessionCaller.hasLocation(this.id);
    const withdrawn = !hasHarness && (await this.#withdrawWaiting());
    try {
      await assertSessionExists(this.#transcript, this.id);
      const onTheirWay = own.map(({ id }) => id);
      const origins = await Promise.all(own.map(({ origin }) => origin));
      const origin = origins.find(({ seq }) => seq === 0) ?? origins[0];
      const args = { op: "cancel", onTheirWay, force, origin } as const;
      return (await client.askSession(this.id, args)) === true || withdrawn;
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

  async decide({
    seq,
    session,
    approved,
    reason,
    by = userName(),
    args: edited,
    ...options
  }: DecisionOptions & Decision & WatchedTurn): Promise<TurnResult> {
    const sessions = await new SessionTree(this.#transcript, this.id).read();
    const [root] = sessions;
    // The calls are named here, so that a request which is sent again cannot decide a later one.
    const chosen = selectPending(sessions, seq, session);
    checkDecision({ by, args: edited }, [...chosen.values()].flat().length);
    if (options.signal?.aborted) throw toError(turnCancelled);
    const decisionOn = (calls: PendingEntry[], follow?: false): SessionArgs => {
      for (const call of calls) options.onEntry?.(call);
      const args = {
        op: "decide",
        calls: calls.map(({ call }) => call),
        approved,
        reason,
        by,
        args: edited,
        follow,
      };
      return toJson(args, "The decision") as SessionArgs;
    };
    const record = (session: string, calls: PendingEntry[]): Promise<unknown> =>
      this.#client.askSession(session, decisionOn(calls, false), options.signal).catch((error) => {
        // If the signal has aborted, `#run` below cancels the whole turn.
        if (!options.signal?.aborted) throw error;
      });
    const inSubAgents = [...chosen].filter(([id]) => id !== this.id);
    // An empty decision throws if this session is held, in which case no sub-agent's call may run.
    if (inSubAgents.length > 0) await record(this.id, []);
    const decided: string[] = [];
    try {
      for (const [id, calls] of inSubAgents) {
        await record(id, calls);
        decided.push(`"${id}"`);
      }
      const own = chosen.get(this.id);
      const range = { after: root.position, onwards: true };
      return await this.#run(own ? decisionOn(own) : { op: "follow" }, range, options);
    } catch (error) {
      if (
        hasCode(error, "model_failed", "context_full", "round_limit", "token_limit", "agent_failed")
      )
        throw prefixed(
          "The decision was recorded, and an approved call may have run. Then the turn failed.",
          error,
        );
      if (decided.length === 0 || hasCode(error, "approval_required", "cancelled")) throw error;
      throw prefixed(`The decision was recorded for ${decided.join(", ")}.`, error);
    }
  }

  /** `plan` is the digest of the dry run that the undo must match. */
  async undo({ to = 0, dryRun = false, plan }: Partial<UndoRequest>): Promise<UndoReport> {
    await assertSessionExists(this.#transcript, this.id);
    if (!Number.isSafeInteger(to) || to < 0) {
      throw new LogosError(
        "bad_usage",
        '"to" must be a position in the log: a whole number from 0.',
      );
    }
    const args: SessionArgs = { op: "undo", to, dryRun, ...(plan !== undefined && { plan }) };
    return (await this.#client.askSession(this.id, args)) as UndoReport;
  }

  /** The turns are counted here, so that a request which is sent again cannot rewind any others. */
  async rewind({ turns = 1, force = false, dryRun = false }: RewindOptions): Promise<UndoReport> {
    const { promptsAt } = await this.#read();
    const first = Number.isSafeInteger(turns) && turns > 0 ? promptsAt.at(-turns) : undefined;
    if (first === undefined) {
      const most =
        promptsAt.length === maxRewoundTurns
          ? "the most that a rewind takes"
          : "the number that the session has";
      const message = `"turns" must be a whole number from 1 to ${promptsAt.length}, which is ${most}.`;
      throw new LogosError(
        "bad_usage",
        promptsAt.length > 0 ? message : "The session has no turn to rewind.",
      );
    }
    const args: SessionArgs = { op: "undo", to: first - 1, dryRun, rewind: { force } };
    return (await this.#client.askSession(this.id, args)) as UndoReport;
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
      const request = new TurnRequest(client, this.id, id, { ...args, stream: this.#stream });
      const after = range.after ?? request.start.then(({ seq }) => seq);
      const followed = range.onwards ? { ...range, after } : { request: request.id, after };
      const follower = this.#followerOf(followed, watch);
      const onWait = async (state: SessionState): Promise<void> => {
        await follower?.read();
        watch.onWait?.(snapshotOf(state));
      };
      const open = client.openRequests.get(this.id) ?? new Set();
      if (!range.onwards) client.openRequests.set(this.id, open.add(request));
      let result: TurnResult | undefined;
      try {
        result = (await request.run({ signal: watch.signal, onWait })) as TurnResult;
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

function prefixed(sentence: string, cause: unknown): LogosError {
  const { code, message } = toFailure(cause);
  return new LogosError(code, `${sentence} ${message}`, { cause });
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
