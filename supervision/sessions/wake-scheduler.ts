// Decides when each session that has no process must be given one: for a timer, for a sub-agent's
// answer, or for work that was interrupted. It is all read from the transcripts, so it can be
// rebuilt. A read or a wake that fails is tried again, because nothing else would ring that timer.
import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { backoffMs } from "../../protocol/async/backoff.ts";
import { WallClockTimer } from "../../protocol/async/wall-clock-timer.ts";
import { hasCode, messageOf } from "../../protocol/errors.ts";
import { sessionAt } from "../../protocol/names.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import { loadSession } from "../../store/session/load.ts";
import { sessionStream } from "../../store/stream/transcript.ts";
import type { SupervisorContext } from "../context.ts";
import type { SessionAdmission } from "./admission.ts";

/** For a session that could not be started, such as while its agent's file is being edited. */
const pauseMs = 10_000;
const firstRetryMs = 500;
const longestRetryMs = 10_000;
/** A damaged transcript usually stays damaged until a person restores it. */
const longestRetryOfDamageMs = 300_000;

/** Why a session is being looked at. */
interface Review {
  /** Work that was interrupted is to go on, though nobody has asked. */
  resumes: boolean;
  /** Every session is being looked at in turn, so a sub-agent need not point to its parent. */
  isStartupScan?: true;
  /** Its last process could not start, so its work is still to be done, but not before this time. */
  notBefore?: number;
  /** How many times in a row it could not be read or woken. */
  failures?: number;
}

/** What is planned for one session. A newer review replaces it, and so outdates its pending read. */
type Plan = { review: Review; alarm?: WallClockTimer };

export class WakeScheduler {
  readonly #stage: SupervisorContext;
  readonly #sessions: SessionAdmission;
  readonly #plans = new Map<string, Plan>();
  #rebuilt = false;

  constructor(stage: SupervisorContext, sessions: SessionAdmission) {
    this.#stage = stage;
    this.#sessions = sessions;
    stage.children.onHarnessEnd = ({ context, stopped, failure }) => {
      const session = sessionAt(context.spec.id);
      const notBefore = failure && Date.now() + pauseMs;
      if (!session || stopped) return;
      // A session that has since run to a clean end need not wait out an earlier failure.
      if (!failure) delete this.#plans.get(session)?.review.notBefore;
      void this.#review(session, { resumes: false, notBefore });
    };
    sessions.remover.onEnd((session, { removed, interrupted }) => {
      if (removed) this.#drop(session);
      else void this.#review(session, { resumes: interrupted });
    });
  }

  /** Looks at every session, unless that has been done. What cannot be resumed is shown by `logos sessions`. */
  rebuild(): void {
    if (this.#rebuilt) return;
    this.#rebuilt = true;
    void this.#reviewAll(0);
  }

  /** For harnesses that were stopped as if for good. The next `rebuild` resumes their turns. */
  reviewStopped(addresses: string[]): void {
    for (const session of addresses.flatMap((address) => sessionAt(address) ?? []))
      void this.#review(session, { resumes: false });
    this.#rebuilt &&= addresses.length === 0;
    this.#stage.changes.fire();
  }

  async #reviewAll(failures: number): Promise<void> {
    const { transcript, closing } = this.#stage;
    try {
      await this.#sessions.remover.finishLast();
      for (const session of await transcript.list("session")) {
        await this.#review(session, { resumes: true, isStartupScan: true });
        // There may be thousands, and the children must be looked after meanwhile.
        await yieldToEventLoop();
      }
    } catch (error) {
      if (closing.aborted) return;
      if (failures === 0) this.#stage.log(`The sessions cannot be listed yet: ${messageOf(error)}`);
      const delayMs = backoffMs(failures + 1, firstRetryMs, longestRetryMs);
      setTimeout(() => void this.#reviewAll(failures + 1), delayMs).unref();
    }
  }

  async #review(session: string, review: Review): Promise<void> {
    if (this.#stage.closing.aborted) return;
    if (this.#sessions.hasHarnessOrRemoval(session)) {
      // Its harness may be there only to answer a request, so the review at its end must resume it.
      if (review.isStartupScan && !this.#plans.has(session))
        this.#plans.set(session, { review: { resumes: true } });
      return;
    }
    // The plan that this one replaces may have been about to resume the session.
    const earlier = this.#plans.get(session)?.review;
    const resumes = review.resumes || !!earlier?.resumes;
    const notBefore = review.notBefore ?? earlier?.notBefore;
    const plan: Plan = { review: { ...review, resumes, notBefore } };
    this.#drop(session);
    this.#plans.set(session, plan);
    try {
      const at = await this.#dueAt(session, plan.review);
      if (this.#plans.get(session) !== plan) return;
      if (at === undefined) return this.#drop(session);
      plan.alarm = new WallClockTimer(() => void this.#wake(session, plan));
      plan.alarm.set(Math.max(at, notBefore ?? 0));
    } catch (error) {
      this.#retry(session, plan, error);
    }
  }

  async #wake(session: string, plan: Plan): Promise<void> {
    try {
      await this.#sessions.wake(session, { resumes: true });
    } catch (error) {
      if (!hasCode(error, "unknown_session")) return this.#retry(session, plan, error);
    }
    // The plan stays for the review at the end of a harness that someone else had started.
    if (this.#plans.get(session) === plan && !this.#sessions.hasPassiveHarness(session))
      this.#drop(session);
  }

  #retry(session: string, plan: Plan, error: unknown): void {
    if (this.#plans.get(session) !== plan || this.#stage.closing.aborted) return;
    const failures = (plan.review.failures ?? 0) + 1;
    if (failures === 1)
      this.#stage.log(`Session "${session}" cannot be woken yet: ${messageOf(error)}`);
    const longestMs = hasCode(error, "bad_transcript") ? longestRetryOfDamageMs : longestRetryMs;
    plan.review = { ...plan.review, failures };
    plan.alarm = new WallClockTimer(() => void this.#review(session, plan.review));
    plan.alarm.set(Date.now() + backoffMs(failures, firstRetryMs, longestMs));
  }

  #drop(session: string): void {
    this.#plans.get(session)?.alarm?.set(undefined);
    this.#plans.delete(session);
  }

  /** When the session next needs a process, if it does. */
  async #dueAt(session: string, review: Review): Promise<number | undefined> {
    const { resumes, notBefore, isStartupScan } = review;
    const { transcript } = this.#stage;
    const last = (await transcript.last(sessionStream(session))) as SessionEntry | undefined;
    if (last?.type === "turn.end" && !last.parent && !last.busy) return last.wakesAt;
    const state = await loadSession(transcript, session);
    const { parent, delegatedTurn } = state;
    const answered = delegatedTurn?.ended === true;
    // A sub-agent has answered, so its parent may have to wake.
    if (parent?.session && answered && !isStartupScan)
      await this.#review(parent.session, { resumes: false });
    const failed = notBefore !== undefined;
    if (state.working && (resumes || failed || (parent?.session && !answered))) return 0;
    if (state.held || state.dormant) return undefined;
    for (const { call, session: name } of state.calls.subAgents) {
      // A copy does not wait for its original's sub-agent.
      if (state.isCallOfOriginal(call)) return 0;
      // It is looked at when its process ends.
      if (this.#sessions.hasHarnessOrRemoval(name)) continue;
      const child = await loadSession(transcript, name);
      if (child.parent?.call !== call || child.turns.get(call)?.ended) return 0;
      if (!this.#plans.has(name)) await this.#review(name, { resumes: true });
    }
    return state.wakesAt;
  }
}
