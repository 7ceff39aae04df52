import { Alarm } from "../protocol/alarm.ts";
import { sessionAt } from "../protocol/names.ts";
import type { SessionEntry } from "../store/session-entries.ts";
import { SessionFold } from "../store/session-fold.ts";
import { sessionStream } from "../store/transcript.ts";
import type { Sessions } from "./sessions.ts";
import type { Stage } from "./stage.ts";

/** For a session that could not be started, such as while its agent's file is being edited. */
const pauseMs = 10_000;

/**
 * When each session that has no process must be given one: for a timer, for a sub-agent's answer,
 * or for work that was interrupted. It is all read from the transcripts, so it can be rebuilt.
 */
export class Agenda {
  readonly #stage: Stage;
  readonly #sessions: Sessions;
  readonly #alarms = new Map<string, Alarm>();
  #rebuilt = false;

  constructor(stage: Stage, sessions: Sessions) {
    this.#stage = stage;
    this.#sessions = sessions;
    stage.children.onHarnessEnd = ({ context, stopped, failure }) => {
      const session = sessionAt(context.plan.id);
      if (session && !stopped)
        void this.#review(session, false, failure ? Date.now() + pauseMs : 0);
    };
  }

  /** Once in a supervisor's life. What cannot be resumed is shown by `logos sessions`. */
  rebuild(): void {
    if (this.#rebuilt) return;
    this.#rebuilt = true;
    const reviewAll = async (): Promise<void> => {
      for (const session of await this.#stage.transcript.list("session")) {
        await this.#review(session, true, 0);
        // There may be thousands, and the children must be looked after meanwhile.
        await new Promise(setImmediate);
      }
    };
    reviewAll().catch(() => {});
  }

  async #review(session: string, resumes: boolean, notBefore: number): Promise<void> {
    if (this.#sessions.has(session) || this.#stage.closing.aborted) return;
    const at = await this.#dueAt(session, resumes, notBefore > 0).catch(() => undefined);
    this.#alarms.get(session)?.set(undefined);
    this.#alarms.delete(session);
    if (at === undefined) return;
    const alarm = new Alarm(() => void this.#ring(session));
    alarm.set(Math.max(at, notBefore));
    this.#alarms.set(session, alarm);
  }

  async #ring(session: string): Promise<void> {
    this.#alarms.delete(session);
    // It may have been removed, and waking it would make it anew.
    const exists = await this.#stage.transcript.has(sessionStream(session)).catch(() => false);
    if (exists) await this.#sessions.wake(session, { resumes: true }).catch(() => {});
  }

  /** `failed` means that its last process could not start, so its work is still to be done. */
  async #dueAt(session: string, resumes: boolean, failed: boolean): Promise<number | undefined> {
    const { transcript } = this.#stage;
    const last = (await transcript.last(sessionStream(session))) as SessionEntry | undefined;
    if (last?.type === "turn.end" && !last.parent && !last.busy) return last.wakesAt;
    const fold = await new SessionFold(session).catchUp(transcript);
    const { parent, delegated } = fold;
    const answered = delegated?.ended === true;
    // In a rebuild, its parent has a turn of its own.
    if (parent?.session && answered && !resumes) await this.#review(parent.session, false, 0);
    if (fold.working && (resumes || failed || (parent?.session && !answered))) return 0;
    if (fold.held || fold.dormant) return undefined;
    for (const { call, session: name } of fold.calls.subAgents) {
      // It is looked at when its process ends.
      if (this.#sessions.has(name)) continue;
      const child = await new SessionFold(name).catchUp(transcript);
      if (child.position === 0 || child.turns.get(call)?.ended) return 0;
      if (!this.#alarms.has(name)) await this.#review(name, true, 0);
    }
    return fold.wakesAt;
  }
}
