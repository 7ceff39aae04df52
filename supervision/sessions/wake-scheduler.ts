// Decides when a session that has no harness needs one: for a timer, for a sub-agent's answer, or
// for interrupted work. `WakeScheduler` reviews a session when its harness ends, and those that the
// index has as due once `logos up` or a program keeps the system running. Under `logos run` alone, the
// client wakes its own session. A failed read or wake is retried, because nothing else would fire that timer.

import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { backoffMs } from "../../protocol/async/backoff.ts";
import { WallClockTimer } from "../../protocol/async/wall-clock-timer.ts";
import { hasCode, messageOf } from "../../protocol/errors.ts";
import { hasMessagesFor } from "../../store/session/calls/messages.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import { loadSession } from "../../store/session/load.ts";
import { isInPhase, needsProcess, wakeTimeOf } from "../../store/session/phase.ts";
import { summaryOf } from "../../store/session/summary.ts";
import { sessionStream } from "../../store/stream/transcript.ts";
import type { SupervisorContext } from "../context.ts";
import type { Harnesses } from "../workers/harnesses.ts";
import type { SessionAdmission } from "./admission.ts";
import { DueSessions } from "./due-sessions.ts";

/** The delay before waking a session whose harness could not start, as with a broken agent. */
const startFailureDelayMs = 10_000;
const firstRetryMs = 500;
const longestRetryMs = 10_000;
/** The longest retry delay for a damaged transcript, which usually needs a person to restore it. */
const longestDamagedRetryMs = 300_000;

/** Why a session is being reviewed. */
interface Review {
  /** Interrupted work is to be resumed, though nobody has asked for it. */
  resumes: boolean;
  /** Every session with work is being reviewed, so a sub-agent need not trigger its parent's review. */
  isStartupScan?: boolean;
  /** The session is a sub-agent whose parent is being reviewed, so it need not trigger that again. */
  isFromParent?: boolean;
  /** The last harness could not start. Its work is still to be done, but not before this time. */
  notBefore?: number;
  /** How many times in a row the session could not be read or woken. */
  failures?: number;
}

/**
 * One session's next wake. A newer review replaces the object, which invalidates any read still
 * pending for it.
 */
type ScheduledWake = { review: Review; timer?: WallClockTimer };

/** When a session next needs a harness, which is 0 for now. `isIndexed` means that the index says the same. */
type Due = { at: number | undefined; isIndexed?: boolean };

const dueNow: Due = { at: 0 };

type WakeSchedulerDeps = Pick<SupervisorContext, "changes" | "closing" | "log" | "transcript">;

export class WakeScheduler {
  readonly #deps: WakeSchedulerDeps;
  readonly #admission: SessionAdmission;
  readonly #wakes = new Map<string, ScheduledWake>();
  readonly #dueSessions: DueSessions;
  #hasReviewedAll = false;

  constructor(deps: WakeSchedulerDeps, admission: SessionAdmission, harnesses: Harnesses) {
    this.#deps = deps;
    this.#admission = admission;
    this.#dueSessions = new DueSessions({
      transcript: deps.transcript,
      closing: deps.closing,
      log: (line) => deps.log(line),
      prepare: () => harnesses.adopted().then(() => admission.remover.finishLast()),
      review: async (session, isFirstRead) => {
        await this.#review(session, { resumes: isFirstRead, isStartupScan: isFirstRead });
        // Thousands of sessions may be due, and the supervisor must keep serving its children meanwhile.
        await yieldToEventLoop();
      },
    });
    harnesses.ends.listen((session, { stopped, failure, hasWork = false }) => {
      const notBefore = failure && Date.now() + startFailureDelayMs;
      if (stopped) return;
      // A session that has since ended cleanly need not wait out an earlier failure.
      if (!failure) delete this.#wakes.get(session)?.review.notBefore;
      void this.#review(session, { resumes: hasWork, notBefore });
    });
    admission.remover.outcomes.listen((session, { removed, interrupted }) => {
      if (removed) this.#unschedule(session);
      else void this.#review(session, { resumes: interrupted });
    });
  }

  /** Resumes interrupted work and sets timers, from the index. Only the first call does anything. */
  scanOnce(): void {
    if (this.#hasReviewedAll) return;
    this.#hasReviewedAll = true;
    this.#dueSessions.readAll();
  }

  /**
   * Reviews the sessions whose harnesses were stopped for a shutdown that was called off. The next
   * `scanOnce` resumes their turns.
   */
  reviewStopped(sessions: string[]): void {
    for (const session of sessions) void this.#review(session, { resumes: false });
    this.#hasReviewedAll &&= sessions.length === 0;
    this.#deps.changes.fire();
  }

  async #review(session: string, review: Review): Promise<void> {
    if (this.#deps.closing.aborted) return;
    if (this.#admission.hasHarnessOrRemoval(session)) {
      // The harness may exist only to answer a request, so make the review at its end resume the
      // session.
      if (review.isStartupScan && !this.#wakes.has(session))
        this.#wakes.set(session, { review: { resumes: true } });
      return;
    }
    // Carry over the wake that this one replaces, which may have been about to resume the session.
    const earlier = this.#wakes.get(session)?.review;
    const resumes = review.resumes || !!earlier?.resumes;
    const notBefore = review.notBefore ?? earlier?.notBefore;
    const wake: ScheduledWake = { review: { ...review, resumes, notBefore } };
    this.#unschedule(session);
    this.#wakes.set(session, wake);
    try {
      const { at, isIndexed } = await this.#dueAt(session, wake.review);
      if (this.#wakes.get(session) !== wake) return;
      if (at === undefined || (isIndexed && this.#dueSessions.takeOver(at)))
        return this.#unschedule(session);
      wake.timer = new WallClockTimer(() => void this.#wake(session, wake));
      wake.timer.set(Math.max(at, notBefore ?? 0));
    } catch (error) {
      this.#retry(session, wake, error);
    }
  }

  async #wake(session: string, wake: ScheduledWake): Promise<void> {
    try {
      await this.#admission.wake({ session, resumes: true });
    } catch (error) {
      if (!hasCode(error, "unknown_session")) return this.#retry(session, wake, error);
    }
    // If another request started the harness, keep the wake for the review at that harness's end.
    if (this.#wakes.get(session) === wake && !this.#admission.hasPassiveHarness(session))
      this.#unschedule(session);
  }

  #retry(session: string, wake: ScheduledWake, error: unknown): void {
    if (this.#wakes.get(session) !== wake || this.#deps.closing.aborted) return;
    const failures = (wake.review.failures ?? 0) + 1;
    if (failures === 1)
      this.#deps.log(`Session "${session}" cannot be woken yet: ${messageOf(error)}`);
    const longestMs = hasCode(error, "bad_transcript") ? longestDamagedRetryMs : longestRetryMs;
    wake.review = { ...wake.review, failures };
    wake.timer = new WallClockTimer(() => void this.#review(session, wake.review));
    wake.timer.set(Date.now() + backoffMs(failures, firstRetryMs, longestMs));
  }

  #unschedule(session: string): void {
    this.#wakes.get(session)?.timer?.set(undefined);
    this.#wakes.delete(session);
  }

  async #dueAt(session: string, review: Review): Promise<Due> {
    const { resumes, notBefore, isStartupScan, isFromParent } = review;
    const { transcript } = this.#deps;
    const last = (await transcript.last(sessionStream(session))) as SessionEntry | undefined;
    if (last?.type === "turn.end" && !last.parent && !last.busy)
      return { at: last.wakesAt, isIndexed: true };
    const state = await loadSession(transcript, session);
    const { parent, delegatedTurn } = state;
    const answered = delegatedTurn?.ended === true;
    const hasSent = !isFromParent && !!state.calls.messages[parent?.call ?? ""]?.sent.length;
    // A sub-agent has answered or sent an event, so its parent may have to wake. The startup scan
    // visits the parent anyway.
    if (parent?.session && (answered || hasSent) && !isStartupScan)
      await this.#review(parent.session, { resumes: false });
    const failedToStart = notBefore !== undefined;
    if (needsProcess(state) && (resumes || failedToStart || (parent?.session && !answered)))
      return dueNow;
    if (isInPhase(state, "held", "dormant")) return { at: undefined };
    if (parent?.session && !answered) {
      const sender = await loadSession(transcript, parent.session);
      if (hasMessagesFor(sender, state, parent.call)) return dueNow;
    }
    for (const { call, session: name } of state.calls.subAgents) {
      // A fork does not wait for its original's sub-agent.
      if (state.isCallOfOriginal(call)) return dueNow;
      // The sub-agent will be reviewed when its harness or its removal ends.
      if (this.#admission.hasHarnessOrRemoval(name)) continue;
      const subAgent = await loadSession(transcript, name);
      if (subAgent.parent?.call !== call || subAgent.turnOf(call)?.ended) return dueNow;
      if (hasMessagesFor(subAgent, state, call)) return dueNow;
      if (!this.#wakes.has(name) || hasMessagesFor(state, subAgent, call))
        await this.#review(name, { resumes: true, isFromParent: true });
    }
    const at = wakeTimeOf(state);
    return { at, isIndexed: summaryOf(state).dueAt === at };
  }
}
