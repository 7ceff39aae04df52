// The queries on the evidence that several invariants share: which requests were made of a session,
// and what its log says of each call.

import type { Failure } from "../../protocol/errors.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import {
  type CallKey,
  type Evidence,
  type Exchange,
  markOf,
  rootOf,
  type ToolEvent,
} from "./evidence.ts";
import type { Request } from "./schedule.ts";
import type { Args } from "./tools.ts";

/** A call as its caller knows it: from a session's log, or from the answer to a direct call. */
export interface CallRecord extends CallKey {
  at: number;
  /**
   * The call's position in its root session's log, or that of the entry which started its
   * sub-agent.
   */
  position: number;
  settled?: number;
  /**
   * Set on a sub-agent's call: when the root session started that sub-agent, and when it recorded
   * its end.
   */
  delegation?: { from: number; until: number };
  error?: Failure;
  /** Whether it has waited for a person to settle it. */
  waited?: true;
  /** The imported copies that had this call open, and recorded a result for it under the same id. */
  copies?: string[];
}

/** Yields a sentence for every violation that it finds. */
export type Invariant = (history: History) => Iterable<string>;

export class History {
  readonly evidence: Evidence;
  /** Every call, in the order in which they were made. */
  readonly calls: CallRecord[] = [];
  /** The undos that charts made as steps, in the form of clients' requests, by session and call. */
  readonly #chartUndos = new Map<string, Exchange>();

  constructor(evidence: Evidence) {
    this.evidence = evidence;
    const byId = new Map<string, CallRecord>();
    const subAgents = new Map<string, Pick<CallRecord, "position" | "delegation">>();
    const delegations = new Map<string, { from: number; until: number }>();
    for (const { at, stream, entry } of evidence.log) {
      if (entry?.type === "agent.call") {
        const delegation = { from: at, until: Infinity };
        delegations.set(`${stream} ${entry.call}`, delegation);
        subAgents.set(entry.session, subAgents.get(stream) ?? { position: entry.seq, delegation });
      }
      if (entry?.type === "agent.stopped" || (entry?.type === "agent.result" && !entry.abandoned))
        Object.assign(delegations.get(`${stream} ${entry.call}`) ?? {}, { until: at });
      if (entry?.type === "undo.call" || entry?.type === "undo.result")
        this.#addChartUndo(at, stream, entry);
      if (entry?.type === "tool.call" && !/^(a_check|search_tools)$/.test(entry.name)) {
        const place = subAgents.get(stream) ?? { position: entry.seq };
        const call = { session: rootOf(stream), n: (entry.args as Args).n, at, ...place };
        byId.set(`${stream} ${entry.call}`, call);
        this.calls.push(call);
      }
      if (entry?.type === "outcome.unknown")
        Object.assign(byId.get(`${stream} ${entry.call}`) ?? {}, { waited: true });
      if (entry?.type === "tool.result") {
        const error = "error" in entry ? entry.error : undefined;
        Object.assign(byId.get(`${stream} ${entry.call}`) ?? {}, { settled: at, error });
        for (const [key, call] of byId) {
          if (key.endsWith(` ${entry.call}`) && key !== `${stream} ${entry.call}`)
            call.copies = [...(call.copies ?? []), rootOf(stream)];
        }
      }
    }
    for (const { numbers, asked, answered, error } of this.requests("direct", "call")) {
      const settled = answered < Infinity ? answered : undefined;
      for (const n of numbers)
        this.calls.push({ session: "direct", n, at: asked, position: 0, settled, error });
    }
  }

  #addChartUndo(
    at: number,
    session: string,
    entry: Extract<SessionEntry, { type: "undo.call" | "undo.result" }>,
  ): void {
    const key = `${session} ${entry.call}`;
    if (entry.type === "undo.call") {
      const [request, range] = [
        { type: "undo", keep: 0 } as const,
        { to: entry.to, before: entry.seq },
      ];
      this.#chartUndos.set(key, {
        request,
        client: "chart",
        session,
        numbers: [],
        asked: at,
        answered: Infinity,
        ...range,
      });
    } else if ("result" in entry)
      Object.assign(this.#chartUndos.get(key) ?? {}, { answered: at, result: entry.result });
  }

  requests(session: string | undefined, ...types: Request["type"][]): Exchange[] {
    return [...this.evidence.exchanges, ...this.#chartUndos.values()].filter(
      (each) => each.session === (session ?? each.session) && types.includes(each.request.type),
    );
  }

  toolEvents({ session, n }: CallKey, ...kinds: ToolEvent["what"][]): ToolEvent[] {
    return this.evidence.toolEvents.filter(
      (toolEvent) =>
        toolEvent.n === n && toolEvent.session === session && kinds.includes(toolEvent.what),
    );
  }

  /** Returns the calls whose callers received a result. */
  succeeded(): CallRecord[] {
    return this.calls.filter(({ settled, error }) => settled && !error);
  }

  /** Returns how many times the call's mark was in the files and the states at the end. */
  marks(key: CallKey): number {
    const mark = markOf(key);
    return this.evidence.marks.filter((each) => each === mark).length;
  }

  /** Returns when the session's log first had the prompt or the event that leads to call `n`. */
  recorded({ session, n }: CallKey): number | undefined {
    return this.evidence.log.find(({ stream, entry }) => {
      if (stream !== session || !entry) return false;
      if (entry.type === "event") return entry.event.n === n;
      const isPrompt = entry.type === "prompt" || entry.type === "prompt.queued";
      return isPrompt && entry.text.includes(`"n":${n},`);
    })?.at;
  }

  /** Returns the moments at which the session's own stream was removed. */
  removals(session: string): number[] {
    return this.evidence.log.flatMap(({ at, stream, entry }) =>
      stream === session && !entry ? [at] : [],
    );
  }

  /**
   * Returns the requests of these types that may have acted on the session between two moments. A
   * `gc` counts as a `remove` if the session was removed while it ran.
   */
  acting(session: string, types: Request["type"][], from: number, until: number): Exchange[] {
    const removals = types.includes("remove") ? this.removals(session) : [];
    const passes = this.requests(undefined, "gc").filter((each) =>
      removals.some((at) => at > each.asked && at < endOf(each)),
    );
    return [...this.requests(session, ...types), ...passes].filter(
      (each) => !wasRefused(each) && each.asked < until && endOf(each) > from,
    );
  }

  /** Whether anyone asked, between two moments, for something that cuts the session's work short. */
  interrupted(session: string, from: number, until: number): boolean {
    const signalled = this.requests(session, "prompt", "approve", "deny").some(
      (each) => !wasRefused(each) && (each.aborted ?? Infinity) < until && endOf(each) > from,
    );
    return signalled || this.acting(session, ["cancel", "undo", "remove"], from, until).length > 0;
  }
}

/** Whether a request had no answer, or an answer that says it may have begun and not finished. */
export function isInDoubt({ request, answered, error }: Exchange): boolean {
  // A client that closes its handle gives up on its answers, as one that is killed does.
  if (answered === Infinity || error?.code === "not_running") return true;
  if (/The erasure has begun/.test(error?.message ?? "")) return true;
  if (error?.code !== "storage_failed") return false;
  const saysSo = /(was|is|may have been) (recorded|delivered)|has begun|(partly|was) removed/.test(
    error.message,
  );
  // A cancel, a resume and a gc are harmless to ask for again, and a direct call is judged as a call.
  return saysSo || /^(cancel|resume|gc|call)$/.test(request.type);
}

/** Whether the logs put one call before the other. They do not while a sub-agent runs beside its parent. */
export function precedes(call: CallRecord, later: CallRecord): boolean {
  if (call.session !== later.session) return false;
  if (call.delegation === later.delegation) return (call.settled ?? Infinity) < later.at;
  return (
    (call.delegation?.until ?? call.settled ?? Infinity) < (later.delegation?.from ?? later.at)
  );
}

/** Returns the last moment at which a request may act. */
export function endOf(exchange: Exchange): number {
  return isInDoubt(exchange) ? Infinity : exchange.answered;
}

/** Whether the answer says that the request did nothing. */
export function wasRefused(exchange: Exchange): boolean {
  const { request, error } = exchange;
  if (!error) return request.type === "cancel" && exchange.result === false;
  if ("abortAfter" in request && request.abortAfter === 0) return true;
  const { code, message } = error;
  if (code === "storage_failed") return !isInDoubt(exchange);
  if (code === "conflict") return request.type !== "undo" || /Nothing was undone/.test(message);
  if (code === "session_held") return !/is queued/.test(message);
  // A request that waits for its turn's end gets this error if the session is removed meanwhile.
  if (code === "unknown_session") return /^(cancel|remove|fork)$/.test(request.type);
  return /^(bad_usage|bad_config|event_refused)$/.test(code);
}
