// Reads the calls that a session and its sub-agents made after a position, from their own
// transcripts. `UndoPlanner` combines these with what the plugins recorded.

import { originOf } from "../../../protocol/call-id.ts";
import type { Json } from "../../../protocol/json.ts";
import type { Route } from "../../../protocol/routing/catalog.ts";
import { truncate } from "../../../protocol/text/truncate.ts";
import { isInRange, type UndoRange } from "../../../store/plugin/effect-history.ts";
import {
  afterDecision,
  afterVerdict,
  type Gate,
  gateFor,
} from "../../../store/session/calls/gates.ts";
import type { AgentCall, SessionEntry, UndoItem } from "../../../store/session/entries.ts";
import { findLostSubAgents } from "../../../store/session/lost-work.ts";
import { readPages } from "../../../store/stream/read.ts";
import type { StreamState } from "../../../store/stream/stream-state.ts";
import {
  type Entry,
  isCopyMark,
  sessionStream,
  type Transcript,
} from "../../../store/stream/transcript.ts";

/** A tool call that a session or a sub-agent made itself, and not one that a tool made. */
export interface MadeCall {
  call: string;
  route: Route;
  item: UndoItem;
  /** `unknown` means that the session abandoned the call, so its provider may still be running it. */
  end: "open" | "unknown" | "refused" | "failed" | "done";
  /** The call awaits a verdict or approval, or was denied. */
  unapproved: boolean;
  gate?: Gate;
  /** Names the sub-agent that made the call, for the end of `item.detail`. */
  where: string;
  /** The call was open when this session was imported as a copy, so either session may have sent it. */
  isShared?: true;
}

/**
 * A point in a session's transcript that orders its calls against other streams. A tool call is
 * `sent` and `answered`. A parent has `delegated` and `received` for a sub-agent, which has `began`
 * and `replied`.
 */
export type Milestone = { call: string; at: number } & {
  type: "sent" | "answered" | "delegated" | "began" | "replied" | "received";
};

/** What an undo needs to know of its session's entries up to the position that it goes back to. */
export type UndoneSession = Pick<StreamState, "stream" | "ids">;

interface SessionCallsRead {
  /** The unique ids that the session's stream has had. `agents` has those of its sub-agents' streams. */
  callers: string[];
  agents: string[];
  made: Map<string, MadeCall>;
  /** One list for the session, and one for each sub-agent. */
  milestones: Milestone[][];
  /** The sub-agents that answered but whose transcripts are gone, with the position to list each at. */
  missing: { name: string; seq: number }[];
  /** The positions at which sub-agents that began before a savepoint have ended since. */
  earlier: number[];
}

/** The parent's entry that started a sub-agent, and the position at which its calls are listed. */
type Origin = { parent: string; call: string; listedAt: number; answered: boolean };

const detailChars = 100;
/** A call that ended with one of these error codes was never started. */
const neverStartedCodes =
  /^(denied|approval_required|invalid_arguments|unknown_tool|missing_need|provider_failed|cancelled|timeout)$/;

export async function readSessionCalls(
  transcript: Transcript,
  session: UndoneSession,
  range: UndoRange,
): Promise<SessionCallsRead> {
  const read: SessionCallsRead = {
    callers: [],
    agents: [],
    made: new Map(),
    milestones: [],
    missing: [],
    earlier: [],
  };
  const visit = async (name: string, origin?: Origin): Promise<void> => {
    const reader = new SessionReader(name, origin ? [] : session.ids, origin);
    const from = origin ? 0 : range.after;
    for await (const page of readPages<SessionEntry>(transcript, sessionStream(name), from))
      for (const entry of page) reader.apply(entry);
    if (origin?.answered && reader.ids.length === 0)
      read.missing.push({ name, seq: origin.listedAt });
    // An imported copy lists its original's sub-agents, whose calls are not the copy's to undo.
    if (origin && reader.parent !== `${origin.parent} ${origin.call}`) return;
    (origin ? read.agents : read.callers).push(...reader.ids);
    for (const [id, call] of reader.made)
      if (origin || isInRange(range, originOf(id).seq)) read.made.set(id, call);
    read.milestones.push(reader.milestones);
    if (!origin && range.before !== undefined)
      for (const [call, seq] of reader.ended)
        if (originOf(call).seq <= range.after && seq < range.before) read.earlier.push(seq);
    const wasImported = reader.ids.length > 1;
    const known = reader.subAgents.map((each) => each.session);
    const lost = wasImported ? await findLostSubAgents(transcript, name, reader.ids, known) : [];
    for (const { session: child, call } of [...reader.subAgents, ...lost]) {
      const { seq } = originOf(call);
      const [listedAt, answered] = [origin?.listedAt ?? seq, reader.answered.has(call)];
      if (origin || isInRange(range, seq))
        await visit(child, { parent: name, call, listedAt, answered });
    }
  };
  await visit(session.stream.name);
  return read;
}

class SessionReader {
  ids: string[];
  made = new Map<string, MadeCall>();
  subAgents: Entry<AgentCall>[] = [];
  milestones: Milestone[] = [];
  /** The `agent` calls whose sub-agents answered, and so must have had transcripts. */
  readonly answered = new Set<string>();
  /** The position of the result of each `agent` call. */
  readonly ended = new Map<string, number>();
  /** For a sub-agent, the parent's session and call, as "SESSION CALL". */
  parent: string | undefined;
  readonly #name: string;
  readonly #origin: Origin | undefined;
  #hasReplied = false;

  /** `ids` are those that the entries before the first to be read may have given the stream. */
  constructor(name: string, ids: string[], origin: Origin | undefined) {
    this.#name = name;
    this.ids = [...ids];
    this.#origin = origin;
  }

  apply(entry: SessionEntry): void {
    if (isCopyMark(entry)) this.#leaveToOriginal(entry.type === "imported");
    if ("id" in entry && !this.ids.includes(entry.id)) this.ids.push(entry.id);
    const addMilestone = (type: Milestone["type"], call: string): void =>
      void this.milestones.push({ type, call, at: entry.at });

    if (entry.type === "parent") {
      this.parent = `${entry.session} ${entry.call}`;
      addMilestone("began", entry.call);
    } else if (entry.type === "turn.end" && this.#origin && !this.#hasReplied) {
      this.#hasReplied = true;
      addMilestone("replied", this.#origin.call);
    } else if (entry.type === "agent.call") {
      this.subAgents.push(entry);
      addMilestone("delegated", entry.call);
    } else if (entry.type === "agent.stopped" || entry.type === "agent.result") {
      if (!("abandoned" in entry)) addMilestone("received", entry.call);
      // A sub-agent that is cancelled ends its turn first, and stops its own sub-agents after that.
      if (entry.type === "agent.stopped") this.#moveReplyLast();
      if (entry.type === "agent.result") this.ended.set(entry.call, entry.seq);
      if (entry.type === "agent.result" && entry.usage) this.answered.add(entry.call);
    } else if (entry.type === "tool.call" && "route" in entry) {
      this.#add(entry);
      if (!this.made.get(entry.call)?.unapproved) addMilestone("sent", entry.call);
    } else if ("call" in entry) {
      const call = this.made.get(entry.call);
      const milestone = call && applyToCall(call, entry);
      if (milestone) addMilestone(milestone, entry.call);
    }
  }

  /**
   * Drops the calls made before a fork or a renamed import, which are the original's to undo. An
   * import keeps its open calls, because it goes on with them, and their plugins record which
   * session sent each.
   */
  #leaveToOriginal(keepsOpenCalls: boolean): void {
    const kept = [...this.made.values()].filter(({ end }) => keepsOpenCalls && end === "open");
    this.ids = [...new Set(kept.map(({ call }) => originOf(call).caller))];
    this.made = new Map(kept.map((made) => [made.call, { ...made, isShared: true }]));
    this.milestones = this.milestones.filter(({ call }) => this.made.has(call));
    this.subAgents = [];
    this.ended.clear();
  }

  #moveReplyLast(): void {
    const replied = this.milestones.findIndex(({ type }) => type === "replied");
    if (replied >= 0) this.milestones.push(...this.milestones.splice(replied, 1));
  }

  #add(entry: SessionEntry & { type: "tool.call"; route: Route }): void {
    const { call, name, args, seq, route } = entry;
    const where = this.#origin ? ` in "${this.#name}"` : "";
    const detail = detailOf(args) + where;
    const item = { seq: this.#origin?.listedAt ?? seq, tool: name, detail };
    const gate = gateFor(entry);
    this.made.set(call, {
      call,
      route,
      item,
      end: "open",
      gate,
      where,
      unapproved: !!gate && gate.stage !== "clear",
    });
  }
}

/** Applies a later entry about a call. Returns the type of milestone that the entry is, if any. */
function applyToCall(call: MadeCall, entry: SessionEntry): Milestone["type"] | undefined {
  if (entry.type === "tool.sent") call.route = entry.route;
  const isRuling =
    entry.type === "approval.decision" || (entry.type === "verdict" && entry.hook === "beforeTool");
  if (isRuling && call.gate && call.end === "open") {
    call.gate =
      entry.type === "verdict" ? afterVerdict(call.gate, entry) : afterDecision(call.gate, entry);
    const { args, stage } = call.gate;
    if (args !== undefined) call.item.detail = detailOf(args) + call.where;
    call.unapproved = stage !== "clear";
    return call.unapproved ? undefined : "sent";
  }
  if (entry.type !== "tool.result" && entry.type !== "note") return undefined;
  const code = "error" in entry ? entry.error.code : undefined;
  // An abandoned `read` never gets `outcome_unknown`, but it may still be running and making calls.
  const gaveUp = call.route.effect === "read" && (code === "cancelled" || code === "timeout");
  if (code === "outcome_unknown" || gaveUp) call.end = "unknown";
  else
    call.end =
      !code || code === "result_withheld"
        ? "done"
        : neverStartedCodes.test(code)
          ? "refused"
          : "failed";
  return call.end === "unknown" ? undefined : "answered";
}

export function detailOf(args: Json): string {
  return truncate(JSON.stringify(args), detailChars);
}
