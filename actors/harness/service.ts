import type { Bus, Registration, Report, Request } from "../../protocol/bus.ts";
import { Caller } from "../../protocol/caller.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { sessionAddress } from "../../protocol/names.ts";
import type { Decision } from "../../store/session-entries.ts";
import { SessionFold, type Turn } from "../../store/session-fold.ts";
import { sessionStream, type Transcript } from "../../store/transcript.ts";
import { lateAnswerMs, type Service } from "../lifecycle.ts";
import type { Reach } from "../points.ts";
import { RunningCalls } from "../running-calls.ts";
import { IdleTimer } from "./idle-timer.ts";
import { Interpreter } from "./interpreter.ts";
import { agentLoop } from "./loop.ts";
import { ModelStep } from "./model-step.ts";
import { type Batch, SessionLog } from "./session-log.ts";
import { ToolStep } from "./tool-step.ts";
import { UndoRequests } from "./undo-requests.ts";
import { Undoer } from "./undoer.ts";

export interface Limits {
  /** Model calls in one turn. */
  rounds: number;
  /** For one tool call, including any time spent waiting for its provider. */
  callTimeoutMs: number;
  /** How much of a result the model is shown. */
  resultChars: number;
  /** Cold switches in a row with no progress, before the session is set aside. */
  resumes: number;
}

export interface HarnessOptions {
  session: string;
  system: string;
  limits: Limits;
  /** An unfinished turn goes on without being asked, as it does after a death. */
  replacement: boolean;
  reach: Reach;
}

/** The arguments of a call to a session. Each resolves when its turn or undo can go no further. */
export type SessionArgs =
  | { op: "prompt"; text: string }
  | { op: "resume" }
  | ({ op: "decide"; calls: string[] } & Decision)
  | { op: "undo"; to: number; dryRun: boolean }
  /** With `request`, only the turn that this prompt began is cancelled. */
  | { op: "cancel"; request?: string };

export type TurnResult = Pick<Turn, "text" | "finish" | "usage">;

export async function loadHarness(
  options: HarnessOptions,
  bus: Bus,
  transcript: Transcript,
): Promise<Service> {
  const writer = await transcript.claim(sessionStream(options.session));
  const fold = await new SessionFold(options.session).catchUp(transcript);
  const caller = new Caller(bus);
  await caller.catalog.ready();
  return new Harness(options, new SessionLog(fold, writer, bus, options.reach), caller, transcript);
}

/** The one writer of a session. It takes prompts, and runs the agent's statechart on them. */
class Harness implements Service {
  readonly registration: Registration;
  readonly #options: HarnessOptions;
  readonly #log: SessionLog;
  readonly #caller: Caller;
  readonly #interpreter: Interpreter;
  readonly #undos: UndoRequests;
  readonly #requests = new RunningCalls();
  readonly #idle = new IdleTimer();
  /** The turn that this process is running, as opposed to one it has only read about. */
  #driving: Turn | undefined;
  #draining = false;

  constructor(options: HarnessOptions, log: SessionLog, caller: Caller, transcript: Transcript) {
    const { session, system, limits, reach } = options;
    const id = sessionAddress(session);
    this.registration = {
      id,
      role: "harness",
      epoch: log.epoch,
      provides: [{ name: id, effect: "idempotent" }],
    };
    this.#options = options;
    this.#log = log;
    this.#caller = caller;
    this.#interpreter = new Interpreter(agentLoop(limits.rounds), log, {
      model: new ModelStep({ log, caller, system, resultChars: limits.resultChars }),
      tool: new ToolStep({
        log,
        caller,
        callTimeoutMs: limits.callTimeoutMs,
        reach,
        linger: (work) => this.#idle.linger(work),
      }),
    });
    const undoer = new Undoer({ log, caller, transcript, callTimeoutMs: limits.callTimeoutMs });
    this.#undos = new UndoRequests(log, undoer, (batch) =>
      this.#interpreter.send({ type: "cancel" }, batch),
    );
  }

  serve(leave: (error?: unknown) => void): void {
    const log = this.#log;
    log.changes.listen(() => {
      if (log.broken) leave(log.broken);
      else this.#caller.release(log.fold.id, log.fold.settled);
    });
    this.#idle.start(leave);
    log.post((batch) => {
      // The process before this one may have died between its append and its announcement.
      batch.afterCommit(() => log.announce());
      if (this.#options.replacement) this.#takeUp(batch);
    });
    if (this.#options.replacement) this.#idle.hold(this.#undos.finish()).catch(leave);
  }

  answer(request: Request, report: Report): Promise<Outcome> {
    return this.#requests.join(request, report, (signal) =>
      this.#idle.hold(this.#handle(request, signal)),
    );
  }

  cancel(id: string): void {
    this.#requests.cancel(id);
  }

  /** An unfinished turn is simply left: stopping is one more way to die. */
  async drain(): Promise<void> {
    this.#draining = true;
    if (!this.#log.fold.unfinished) await this.#idle.lingered(lateAnswerMs);
    // An empty commit waits for the notes that are queued ahead of it.
    await this.#log.commit(() => {}).catch(() => {});
    this.#caller.flush();
    await this.#log.close();
    await this.#requests.finished();
  }

  async #handle({ id, args }: Request, signal: AbortSignal): Promise<Outcome> {
    if (this.#draining) throw new LogosError("stopping", "The session's process is stopping.");
    const asked = args as SessionArgs | null;
    if (asked?.op === "prompt" && typeof asked.text === "string")
      return this.#prompt(id, asked.text, signal);
    if (asked?.op === "resume") return this.#resume(id, signal);
    if (asked?.op === "cancel") return this.#cancelTurn(asked.request);
    if (asked?.op === "decide" && Array.isArray(asked.calls))
      return this.#decide(id, asked, signal);
    if (asked?.op === "undo") return this.#undos.answer(id, asked.to, asked.dryRun === true);
    throw new LogosError(
      "invalid_arguments",
      "A session takes prompt, resume, cancel, decide or undo.",
    );
  }

  async #prompt(request: string, text: string, signal: AbortSignal): Promise<Outcome> {
    const { fold } = this.#log;
    for (;;) {
      await this.#undos.finish();
      await this.#log.commit((batch) => {
        if (fold.turns.get(request)?.ended || fold.undoing || signal.aborted) return;
        if (fold.unfinished) return this.#takeUp(batch);
        batch.add({ type: "prompt", request, text });
        this.#drive(batch);
        this.#interpreter.send({ type: "prompt", text }, batch);
      });
      const own = fold.turns.get(request);
      if (own) return this.#outcomeOf(own, signal);
      // Another turn is ahead of this one.
      signal.throwIfAborted();
      const ahead = fold.unfinished;
      if (ahead) await this.#log.until(() => this.#rests(ahead), signal);
      if (ahead && !ahead.ended) {
        throw new LogosError(
          "session_held",
          `The prompt was not taken. ${whyResting(fold).message}`,
        );
      }
    }
  }

  async #resume(request: string, signal: AbortSignal): Promise<Outcome> {
    const { fold } = this.#log;
    await this.#undos.finish();
    // A request lifts a hold once. Its retries must not, or a crashing turn would never rest.
    await this.#log.commit((batch) =>
      this.#takeUp(batch, fold.liftedBy === request ? undefined : request),
    );
    if (!fold.lastTurn) throw new LogosError("bad_usage", "The session has had no prompt yet.");
    return this.#outcomeOf(fold.lastTurn, signal);
  }

  async #decide(
    request: string,
    { calls, approved, reason }: Extract<SessionArgs, { op: "decide" }>,
    signal: AbortSignal,
  ): Promise<Outcome> {
    const { fold } = this.#log;
    const decision = { request, approved: approved === true, reason: reason && messageOf(reason) };
    await this.#log.commit((batch) => {
      const rested = fold.awaitsApproval && !fold.held && this.#driving !== fold.unfinished;
      if (!fold.decided.has(request) && calls.every((call) => fold.approvals.get(call) === null)) {
        for (const call of new Set(calls))
          batch.add({ type: "approval.decision", call, ...decision });
      }
      if (!fold.decided.has(request)) return;
      // Nothing has died, so this is no cold switch.
      if (rested) this.#goOn(batch);
      else this.#takeUp(batch);
    });
    const turn = fold.decided.get(request);
    if (turn) return this.#outcomeOf(turn, signal);
    throw new LogosError("conflict", "That call was decided or cancelled in the meantime.");
  }

  async #cancelTurn(request: string | undefined): Promise<Outcome> {
    let cancelled = false;
    await this.#log.commit((batch) => {
      const turn = this.#log.fold.unfinished;
      cancelled = turn !== undefined && turn.request === (request ?? turn.request);
      if (cancelled) this.#interpreter.send({ type: "cancel" }, batch);
    });
    return { result: cancelled };
  }

  /** The cold switch: goes on with a turn that another process began. */
  #takeUp(batch: Batch, askedBy?: string): void {
    const { unfinished, held, resumes, awaitsApproval } = this.#log.fold;
    if (!unfinished || this.#driving === unfinished) return;
    if (held ? !askedBy : awaitsApproval) return;
    if (resumes >= this.#options.limits.resumes && !askedBy) {
      const reason = `its process died ${resumes + 1} times in a row at the same step`;
      batch.add({ type: "set_aside", reason });
      return;
    }
    batch.add({ type: "resumed", request: askedBy });
    this.#goOn(batch);
  }

  #goOn(batch: Batch): void {
    this.#drive(batch);
    this.#interpreter.recover(batch);
  }

  #drive(batch: Batch): void {
    const turn = this.#log.fold.unfinished;
    this.#driving = turn;
    batch.afterCommit(() => {
      if (turn) this.#idle.hold(this.#log.until(() => this.#rests(turn))).catch(() => {});
    });
  }

  /** A turn that rests needs no process. */
  #rests({ ended }: Turn): boolean {
    const { held, awaitsApproval } = this.#log.fold;
    return ended || held !== undefined || awaitsApproval;
  }

  async #outcomeOf(turn: Turn, signal: AbortSignal): Promise<Outcome> {
    await this.#log.until(() => this.#rests(turn), signal);
    if (!turn.ended) throw whyResting(this.#log.fold);
    const { text, finish, usage, error } = turn;
    return error ? { error } : { result: { text, finish, usage } as TurnResult };
  }
}

function whyResting({ held, pending, stream: { name: session } }: SessionFold): LogosError {
  const run = (command: string): string => `\`logos ${command} ${session}\``;
  if (held === undefined) {
    const tools = [...new Set(pending.map(({ name }) => name))].join(", ");
    const which =
      pending.length > 1 ? `, adding ${pending.map(({ seq }) => seq).join(", ")} or all` : "";
    const advice = `Decide with ${run("approve")} or ${run("deny")}${which}.`;
    return new LogosError(
      "approval_required",
      `Session "${session}" waits for approval of ${tools}. ${advice}`,
    );
  }
  return new LogosError(
    "session_held",
    `The unfinished turn of session "${session}" is on hold: ${held}. Read it with ` +
      `${run("log")}, then ${run("resume")} or ${run("cancel")}.`,
  );
}
