// Follows the transcripts of one session and its sub-agents, entry by entry, for a `StepPlayer`. From
// them it tells what the session has done, and whether it can go any further by itself.

import { timeText } from "../../actors/chart/outline.ts";
import { blockedReason } from "../../actors/harness/requests.ts";
import type { Failure } from "../../protocol/errors.ts";
import {
  describeState,
  type PendingTimer,
  sendableTo,
  timersIn,
} from "../../store/chart/persisted-chart.ts";
import type { SessionEntry, ToolCall, UndoReport } from "../../store/session/entries.ts";
import { needsProcess, wakeTimeOf } from "../../store/session/phase.ts";
import { SessionState } from "../../store/session/state.ts";
import type { Entry, Transcript } from "../../store/stream/transcript.ts";
import { pendingIn } from "../client/decisions/approvals.ts";
import { unsettledIn } from "../client/decisions/settlements.ts";
import { willSubAgentMove } from "../client/session-wait.ts";
import { activeStates, type CoverageRecorder } from "./coverage.ts";
import type { PlayedSession } from "./played-session.ts";

export type TracedCall = Entry<ToolCall> & {
  session: string;
  end?: SessionEntry & { type: "tool.result" };
  /** When the call began to wait for a person to settle it. */
  unknownAt?: number;
};
export type SessionTimer = PendingTimer & { session: string };

type Followed = { state: SessionState; active: string[]; calls: Map<string, TracedCall> };

export class SessionTrace {
  /** The name of each state that has been entered, and of each tool that has been called, in order. */
  readonly marks: string[] = [];
  /** Why each of the session's own turns has failed, if any has. */
  readonly failures: Failure[] = [];
  /** The same, of its sub-agents. */
  readonly subAgentFailures: Failure[] = [];
  /** Whether two calls have ever been open at once, so that their order could have been another. */
  hasOverlap = false;
  lastUndo: UndoReport | undefined;
  readonly root: SessionState;
  readonly #transcript: Transcript;
  readonly #coverage: CoverageRecorder;
  readonly #sessions = new Map<string, Followed>();
  /** How many entries of each kind the session has. An event's kind includes its type. */
  readonly #counts = new Map<string, number>();

  constructor(transcript: Transcript, session: string, coverage: CoverageRecorder) {
    this.#transcript = transcript;
    this.#coverage = coverage;
    this.root = this.#follow(session).state;
  }

  /** Reads what is new. Each entry is checked on the way, as `logos verify` would check it. */
  async read(): Promise<void> {
    // The loop also visits the sub-agents that it finds.
    for (const followed of this.#sessions.values()) {
      const { state } = followed;
      if (state.delegatedTurn?.ended && !needsProcess(state)) continue;
      if (state.position === 0 && !(await this.#transcript.has(state.stream))) continue;
      const onEntry = (entry: Entry): void => this.#note(followed, entry as SessionEntry);
      await state.replay(this.#transcript, { onEntry });
    }
  }

  /** The session, and then the sub-agents that it waits for. */
  get tree(): [SessionState, ...SessionState[]] {
    const tree: [SessionState, ...SessionState[]] = [this.root];
    for (const { calls } of tree) {
      const names = [
        ...calls.subAgents.map(({ session }) => session),
        ...calls.abandonedSubAgents.values(),
      ];
      tree.push(...names.map((name) => this.#follow(name).state));
    }
    return tree;
  }

  /** Whether only a timer or a request can move the session now. */
  get isAtRest(): boolean {
    const { tree, root } = this;
    const isStopping = ({ chart, calls }: SessionState): boolean =>
      calls.abandonedSubAgents.size > 0 &&
      !calls.hasRunningCall &&
      !!(chart?.cleanup?.steps ?? !root.openTurn);
    // A session that is stopping its sub-agents only waits for their cleanups.
    if (isStopping(root))
      return tree.length > 1 && !willSubAgentMove(tree) && tree.slice(1).every(isCleaningUp);
    return !needsProcess(root) && !willSubAgentMove(tree);
  }

  /** The timers that can fire, earliest first. */
  get timers(): SessionTimer[] {
    const timers = this.tree.flatMap((state) =>
      wakeTimeOf(state) === undefined
        ? []
        : timersIn(state.chart).map((timer) => ({ ...timer, session: state.stream.name })),
    );
    return timers.sort((a, b) => a.at - b.at);
  }

  get calls(): TracedCall[] {
    return [...this.#sessions.values()].flatMap(({ calls }) => [...calls.values()]);
  }

  get hasUnknownOutcome(): boolean {
    return this.calls.some(
      ({ end, unknownAt }) =>
        unknownAt !== undefined || (end && "error" in end && end.error.code === "outcome_unknown"),
    );
  }

  /** Whether a call waits to be approved or settled. */
  get waitsForPerson(): boolean {
    const { tree } = this;
    return pendingIn(tree).length + unsettledIn(tree).length > 0;
  }

  get activeStates(): string[] {
    return this.tree.flatMap(({ stream }) => this.#follow(stream.name).active);
  }

  count(kind: string): number {
    return this.#counts.get(kind) ?? 0;
  }

  /** Whether the session or sub-agent with this name had no call running when it was last read. */
  isIdle(session: string): boolean {
    const { state } = this.#sessions.get(session) ?? {};
    return !!state?.position && !needsProcess(state);
  }

  summary(): PlayedSession {
    const { stream, lastTurn, openTurn, chart, outline } = this.root;
    const snapshot = outline && chart?.snapshot;
    const outcomeOf = ({ end }: TracedCall): object | undefined =>
      end && ("error" in end ? { error: end.error } : { result: end.result });
    return structuredClone({
      id: stream.name,
      text: lastTurn?.text ?? "",
      ...(lastTurn?.error && { error: lastTurn.error }),
      calls: this.calls.map((call) => ({ tool: call.name, args: call.args, ...outcomeOf(call) })),
      state: snapshot ? describeState(snapshot.value) : "",
      context: snapshot?.context ?? {},
      status: openTurn ? "busy" : snapshot?.status === "done" ? "done" : "idle",
      waitsFor: this.#waitsFor(),
    });
  }

  #waitsFor(): string[] {
    const { tree } = this;
    const phrases = [
      ...tree.flatMap((state) => (state.held ? `a resume (${blockedReason(state)?.message})` : [])),
      ...tree.flatMap(({ calls }) =>
        calls.gates.pendingApproval.map(({ name }) => `approval of ${name}`),
      ),
      ...unsettledIn(tree).map(({ tool }) => `settlement of ${tool}`),
      ...tree.flatMap(({ chart }, i) =>
        sendableTo(chart).map((type) => `the event ${type}${i > 0 ? " in a sub-agent" : ""}`),
      ),
      ...this.timers.map((timer) => `the timer ${timerName(timer)} (${timeLeft(timer.at)})`),
    ];
    return [...new Set(phrases)];
  }

  #follow(session: string): Followed {
    const known = this.#sessions.get(session);
    if (known) return known;
    const followed = { state: new SessionState(session), active: [], calls: new Map() };
    this.#sessions.set(session, followed);
    return followed;
  }

  #note(followed: Followed, entry: SessionEntry): void {
    const { state, calls } = followed;
    if (state === this.root) {
      const kind =
        entry.type === "event"
          ? entry.from
            ? "message"
            : `event ${entry.event.type}`
          : entry.type;
      this.#counts.set(kind, this.count(kind) + 1);
      if (entry.type === "undo.end") this.lastUndo = entry.report;
    }
    const failure = (entry.type === "turn.end" || entry.type === "prompt.dropped") && entry.error;
    if (failure) (state === this.root ? this.failures : this.subAgentFailures).push(failure);
    this.hasOverlap ||= state.calls.open.size > 1;
    if (entry.type === "agent.call") this.#follow(entry.session);
    if (entry.type === "step") this.#noteStates(followed, entry);
    if (entry.type === "tool.call") {
      calls.set(entry.call, { ...entry, session: state.stream.name });
      this.marks.push(entry.name);
    }
    if (entry.type === "outcome.unknown")
      Object.assign(calls.get(entry.call) ?? {}, { unknownAt: entry.at });
    const call = entry.type === "tool.result" && calls.get(entry.call);
    if (!call) return;
    call.end = entry;
    if ("result" in entry) this.#coverage.addTool(call.name);
  }

  #noteStates(followed: Followed, step: SessionEntry & { type: "step" }): void {
    const { outline, chart } = followed.state;
    if (step.outline) this.#coverage.addOutline(step.outline);
    // A new chart leaves its initial state in the macrostep that takes its first event.
    const [root] = step.outline && followed.active.length === 0 ? step.outline : [];
    const initial = root?.states.find(({ parent, initial }) => parent === 0 && initial);
    if (initial) this.#coverage.addState(`${root?.id}.${initial.key}`);
    const active = outline && chart ? activeStates(outline, chart) : [];
    for (const name of active.filter((each) => !followed.active.includes(each))) {
      this.#coverage.addState(name);
      this.marks.push(name);
    }
    followed.active = active;
  }
}

function isCleaningUp({ chart }: SessionState): boolean {
  return chart?.cleanup !== undefined;
}

export function describeEnd({ state, status, waitsFor }: PlayedSession): string {
  const where = `It is ${status === "busy" ? "in mid-turn" : status}${state && `, in ${state}`}`;
  return waitsFor.length > 0 ? `${where}, and waits for ${waitsFor.join(", or ")}.` : `${where}.`;
}

/** The delay of an `after` transition, which may be a name, or else the type of the delayed event. */
export function timerName({ event }: PendingTimer): string {
  return /^xstate\.after\.([^.]+)/.exec(event.type)?.[1] ?? event.type;
}

function timeLeft(at: number): string {
  const ms = Math.max(at - Date.now(), 0);
  const unit = [86_400_000, 3_600_000, 60_000, 1000].find((each) => ms > 1.9 * each) ?? 1;
  return `due in ${timeText(Math.round(ms / unit) * unit)}`;
}
