// Plays steps on one session, as any client would. A drill runs a `StepPlayer` on real processes, and
// a simulation runs the same class on simulated ones, so a list of steps means the same in both.

import { readFileSync } from "node:fs";
import { basename } from "node:path";
import { checkEvent } from "../../actors/chart/effects.ts";
import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import { isAgentTool, systemCalls } from "../../protocol/names.ts";
import type { Catalog } from "../../protocol/routing/catalog.ts";
import type { Decision } from "../../store/session/calls/verdicts.ts";
import { searchToolName } from "../../store/session/conversation/tool-search.ts";
import { type Fault, parseFault } from "../../supervision/faults/fault.ts";
import type { PromptInput } from "../api/types.ts";
import type { Client } from "../client/client.ts";
import { ensureSession } from "../client/create-session.ts";
import { pendingIn } from "../client/decisions/approvals.ts";
import { unsettledIn } from "../client/decisions/settlements.ts";
import { ClientSession } from "../client/session.ts";
import type { Step } from "./step.ts";
import { type SessionTimer, type SessionTrace, timerName } from "./trace.ts";

export interface PlayerDeps {
  client: Client;
  trace: SessionTrace;
  /** Resolves when the session may have changed since the last call, and after `notify`. */
  nextChange(): Promise<void>;
  notify(): void;
  /** Waits for a timer of an open turn, or moves the clock to it. Returns false if it is too far off. */
  waitForTimer(timer: SessionTimer): Promise<boolean>;
  /** Makes the earliest timer fire by moving the clock, if that can be done. */
  moveClockTo?(timer: SessionTimer): void;
  kill(fault: Fault): Promise<void>;
  /** How many faults have been injected so far. */
  faultCount(): number;
  swapAgent(file: string): Promise<void>;
  /** Throws if a call to this tool must not be approved. */
  assertMayApprove(tool: string): void;
}

/** The session did not take a step, or will never reach what a step waits for. */
export class StepRefused extends LogosError {
  /** `instanceof` cannot tell this error once it has left the simulator's bundle. */
  readonly isRefusal = true;
}

/** A request fails with one of these when its turn stops in a way that the transcript shows. */
const shownInTranscript = [
  "approval_required",
  "settlement_required",
  "session_held",
  "chart_changed",
  "cancelled",
] as const;

export function parseKill(text: string, plugins: string[]): Fault {
  const fault = parseFault("kill", text, plugins);
  if (text.includes("@")) return { ...fault, step: "armed" };
  if (!fault.targets.includes("tool")) return { ...fault, step: "immediate" };
  throw new LogosError("bad_usage", 'A kill with no point has no "tool". Name the plugin.');
}

/** Whether a fault can name this tool. */
export function canBeCalled(tool: string, catalog: Catalog): boolean {
  return !!catalog.route(tool) || isAgentTool(tool) || tool === searchToolName;
}

export class StepPlayer {
  readonly #deps: PlayerDeps;
  readonly #trace: SessionTrace;
  readonly #session: ClientSession;
  readonly #plugins: string[];
  /** The first of the trace's marks that a `wait` may still match. */
  #firstMark = 0;
  /** The last step was a `wait`, so the next begins without waiting for a rest. */
  #isInterrupting = false;
  /** The errors of requests that the session had already taken. */
  readonly #lateErrors: unknown[] = [];

  constructor(deps: PlayerDeps, plugins: string[]) {
    this.#deps = deps;
    this.#trace = deps.trace;
    this.#session = new ClientSession(deps.client, deps.trace.root.stream.name);
    this.#plugins = plugins;
  }

  get isInterrupting(): boolean {
    return this.#isInterrupting;
  }

  /** Resolves once the session has taken the step, which may be long before its work ends. */
  async play(step: Step): Promise<void> {
    if ("replies" in step) return;
    if ("wait" in step) return this.#wait(step.wait, step.times ?? 1);
    if (!this.#isInterrupting) await this.finish(() => this.#isDue(step));
    if ("kill" in step) return this.#deps.kill(parseKill(step.kill, this.#plugins));
    await this.playNow(step);
  }

  async playNow(
    step: Exclude<Step, { wait: string } | { kill: string } | { to: string }>,
  ): Promise<void> {
    this.#isInterrupting = false;
    this.#firstMark = this.#trace.marks.length;

    const session = this.#session;
    if ("session" in step)
      return this.#request(ensureSession(this.#deps.client, { ...step.session, id: session.id }));
    if ("prompt" in step) {
      const answer = session.prompt(promptOf(step), { steer: step.steer });
      return this.#request(answer, "prompt", "prompt.queued");
    }
    if ("cancel" in step) return this.#request(session.cancel(), "cancel", "cancel.seen");
    if ("approve" in step) return this.#decide(step.approve, { approved: true, args: step.args });
    if ("deny" in step) return this.#decide(step.deny, { approved: false });
    if ("settle" in step) return this.#settle(step);
    if ("ring" in step) return this.#ring(step.ring);
    if ("swap" in step) return this.#swap(step.swap);
    if ("undo" in step) return this.#request(session.undo({}));
    if ("rewind" in step) return this.#request(session.rewind({ turns: step.rewind, force: true }));
    const event = checkEvent(step.send);
    return this.#request(session.send(event), `event ${event.type}`, "prompt", "prompt.queued");
  }

  /** Waits until no call is running, or until `isEnough`. Returns false in the second case. */
  async rest(isEnough: () => boolean = () => false): Promise<boolean> {
    this.#isInterrupting = false;
    await this.#until(() => isEnough() || this.#trace.isAtRest);
    return this.#trace.isAtRest;
  }

  /** Like `rest`, but also waits for the timers of an open turn. `isDue` ends that wait at a rest. */
  async finish(isDue: () => boolean = () => false, isEnough = (): boolean => false): Promise<void> {
    const trace = this.#trace;
    while ((await this.rest(isEnough)) && !isEnough() && !isDue()) {
      const [timer] = trace.timers;
      if (!timer || !trace.root.openTurn || trace.waitsForPerson) return;
      if (!(await this.#deps.waitForTimer(timer))) return;
      await this.#untilFired(timer);
    }
  }

  /** Waits for the `nth` mark since the last step, and returns the `wait` that would end there too. */
  async interruptAt(nth: number): Promise<Step | undefined> {
    const { marks } = this.#trace;
    const end = this.#firstMark + nth;
    await this.rest(() => marks.length >= end);
    if (marks.length < end) return undefined;
    this.#isInterrupting = true;
    return this.waitForMark(end);
  }

  /** Returns the `wait` that ends at the trace's `end`th mark, if that came after the last step. */
  waitForMark(end = this.#trace.marks.length): Step | undefined {
    const marks = this.#trace.marks.slice(this.#firstMark, end);
    const wait = marks.at(-1);
    if (wait === undefined) return undefined;
    const times = marks.filter((mark) => isNamed(mark, wait)).length;
    return times > 1 ? { wait, times } : { wait };
  }

  untilDueTimersFire(): Promise<void> {
    return this.#until(() => this.#trace.timers.every(({ at }) => at >= Date.now()));
  }

  /** Whether a session at rest can take this step now, so that its timers should not be waited for. */
  #isDue(step: Step): boolean {
    if (!("send" in step)) return "ring" in step || "kill" in step;
    return this.#trace.root.chart?.accepts.includes(checkEvent(step.send).type) ?? false;
  }

  async #wait(name: string, times: number): Promise<void> {
    const trace = this.#trace;
    const found = (): number | undefined =>
      [...trace.marks.keys()].filter((i) => i >= this.#firstMark && isNamed(trace.marks[i], name))[
        times - 1
      ];
    const isThere = (): boolean =>
      times === 1 && trace.activeStates.some((each) => isNamed(each, name));
    await this.finish(isThere, () => found() !== undefined);
    const index = found();
    if (index === undefined && !isThere())
      throw new StepRefused(
        "conflict",
        `No state or tool of that name was reached${times > 1 ? " so often" : ""}.`,
      );
    this.#firstMark = index === undefined ? this.#firstMark : index + 1;
    this.#isInterrupting = true;
  }

  /** Waits until a request is answered, or the session has one more entry of any of these kinds. */
  #request(answer: Promise<unknown>, ...kinds: string[]): Promise<void> {
    const count = (): number => kinds.reduce((sum, kind) => sum + this.#trace.count(kind), 0);
    const before = count();
    return this.#untilTaken(answer, () => count() > before);
  }

  async #untilTaken(answer: Promise<unknown>, isTaken: () => boolean): Promise<void> {
    let outcome: { error?: unknown } | undefined;
    const settled = answer.then(
      () => ({}),
      (error: unknown) => ({ error }),
    );
    void settled.then((result) => {
      outcome = result;
      this.#deps.notify();
    });
    await this.#until(() => outcome !== undefined || isTaken());
    // The answer may have come just after the last read.
    await this.#trace.read();
    const error = outcome?.error;
    if (error && !isTaken()) throw refusalOf(error);
    void settled.then((result) => "error" in result && this.#lateErrors.push(result.error));
  }

  async #decide(which: true | string, decision: Decision): Promise<void> {
    const pending = () => pendingIn(this.#trace.tree);
    const chosen = pending().filter(({ tool }) => which === true || tool === which);
    if (chosen.length === 0) throw new StepRefused("conflict", "No such call waits for approval.");
    if (decision.approved) for (const { tool } of chosen) this.#deps.assertMayApprove(tool);
    // The calls of one session are decided in one commit, unless only some of them are chosen.
    const batches = chosen.length === pending().length ? [chosen] : chosen.map((call) => [call]);
    for (const calls of batches) {
      const [{ seq, session = this.#session.id }] = calls as [(typeof calls)[number]];
      const options =
        batches.length > 1 || calls.length === 1 ? { seq, session } : { seq: "all" as const };
      const isDecided = (): boolean =>
        !pending().some((each) =>
          calls.some((call) => call.seq === each.seq && call.session === each.session),
        );
      // A cancel that is under way may withdraw the call first, which leaves nothing to decide.
      const answer = this.#session
        .decide({ ...options, ...decision, by: "steps" })
        .catch((error) => {
          if (!hasCode(error, "conflict")) throw error;
        });
      await this.#untilTaken(answer, isDecided);
    }
  }

  async #settle({
    settle: which,
    happened,
    result,
  }: Extract<Step, { settle: unknown }>): Promise<void> {
    const unsettled = () => unsettledIn(this.#trace.tree);
    const chosen = unsettled().filter(({ tool }) => which === true || tool === which);
    if (chosen.length === 0) throw new StepRefused("conflict", "No such call waits to be settled.");
    for (const { key, session = this.#session.id } of chosen) {
      const isSettled = (): boolean => !unsettled().some((each) => each.key === key);
      // A cancel or the tool's own late answer may end the wait first, which leaves nothing to settle.
      const answer = this.#deps.client
        .askSession(session, { op: "settle", call: key, happened, result, by: "steps" })
        .catch((error) => {
          if (!hasCode(error, "conflict")) throw error;
        });
      await this.#untilTaken(answer, isSettled);
    }
  }

  async #ring(which: true | string): Promise<void> {
    const { timers } = this.#trace;
    const timer = timers.find((each) => which === true || timerName(each) === which);
    if (!timer) throw new StepRefused("conflict", "No such timer is set.");
    const { session, path, id } = timer;
    if (timer === timers[0] && this.#deps.moveClockTo) {
      this.#deps.moveClockTo(timer);
      return this.#untilFired(timer);
    }
    await this.#request(this.#deps.client.askSession(session, { op: "ring", timer: { path, id } }));
  }

  #untilFired({ session, id, at }: SessionTimer): Promise<void> {
    const isSame = (each: SessionTimer): boolean =>
      each.session === session && each.id === id && each.at === at;
    return this.#until(() => !this.#trace.timers.some(isSame));
  }

  /** A swap that a fault has broken leaves the old version serving. It is tried again, as a person would. */
  async #swap(swap: Extract<Step, { swap: unknown }>["swap"]): Promise<void> {
    const { client, faultCount } = this.#deps;
    if (typeof swap === "object" && "agent" in swap) return this.#swapAgent(swap.agent);
    const args =
      typeof swap === "string" ? { name: swap } : { name: swap.plugin, plugin: swap.path };
    for (;;) {
      const faults = faultCount();
      try {
        await client.assemble(systemCalls.swap, args);
        return await this.#trace.read();
      } catch (error) {
        if (faultCount() === faults) throw refusalOf(error);
      }
    }
  }

  /** A session with no harness would be migrated only by the next step, which may name its old timers. */
  async #swapAgent(file: string): Promise<void> {
    const { client, swapAgent } = this.#deps;
    await swapAgent(file);
    for (const { stream, chart } of this.#trace.tree)
      if (chart)
        await client.askSession(stream.name, { op: "ring" }).catch((error) => {
          if (!hasCode(error, ...shownInTranscript)) throw error;
        });
    await this.#trace.read();
  }

  async #until(isMet: () => boolean): Promise<void> {
    const { client, nextChange } = this.#deps;
    for (;;) {
      const errors = this.#lateErrors.splice(0);
      await this.#trace.read();
      const unexplained = errors.find((error) => !this.#isInTranscript(error)) ?? client.bus.closed;
      if (unexplained) throw unexplained;
      if (isMet()) return;
      await nextChange();
    }
  }

  #isInTranscript(error: unknown): boolean {
    if (hasCode(error, ...shownInTranscript)) return true;
    return this.#trace.failures.some(({ message }) =>
      messageOf(error).includes(message.slice(0, 100)),
    );
  }
}

/** The files are read with no wait, since a simulation's clock would move on during one. */
function promptOf({ prompt: text, files }: Extract<Step, { prompt: string }>): PromptInput {
  if (!files) return text;
  const parts = files.map((path) => {
    try {
      return { type: "file" as const, name: basename(path), data: readFileSync(path) };
    } catch (error) {
      throw new LogosError("bad_usage", `A step's file cannot be read: ${messageOf(error)}`);
    }
  });
  return [{ type: "text", text }, ...parts];
}

/** A state may be named by its whole path, or by the end of it. */
function isNamed(mark: string | undefined, name: string): boolean {
  return mark === name || !!mark?.endsWith(`.${name}`);
}

function refusalOf(error: unknown): unknown {
  if (!(error instanceof LogosError) || /^bad_(usage|config)$/.test(error.code)) return error;
  return new StepRefused(error.code, error.message);
}
