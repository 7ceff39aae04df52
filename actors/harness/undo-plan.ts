import { mintCallId, originOf } from "../../protocol/call-id.ts";
import { messageOf } from "../../protocol/errors.ts";
import type { Effect } from "../../protocol/messages.ts";
import { shortened } from "../../protocol/text.ts";
import { type Deed, PluginHistory, type Span } from "../../store/plugin-history.ts";
import type { AgentCall, SessionEntry, UndoItem, UndoReport } from "../../store/session-entries.ts";
import { type Entry, sessionStream, type Transcript } from "../../store/transcript.ts";

/** A call in the span, and the plugin that took it. */
export type Step = { node: string; deed: Deed; item: UndoItem };

interface UndoPlan {
  span: Span;
  /** Newest first. */
  steps: Step[];
  /** One for each plugin whose stream is damaged, and so may hide more. */
  unreadable: UndoReport["left"];
}

/** One of the session's own calls. */
type Made = { step: Step; keepsRecord: boolean; mayHaveRun: boolean; answered: boolean };

const detailChars = 100;
/** A call that ends with one of these was never started. */
const refusals =
  /^(denied|approval_required|invalid_arguments|unknown_tool|missing_need|provider_failed|cancelled|timeout)$/;
const unrecoverable: Effect[] = ["idempotent", "outward"];

/**
 * What a session and its sub-agents did after a position, from the transcripts alone. Providers'
 * streams are read and not only the session's, because they also hold the calls that tools made.
 */
export async function planUndo(
  transcript: Transcript,
  session: string,
  after: number,
): Promise<UndoPlan> {
  const made = new Map<string, Made>();
  const [callers = [], ...agents] = await readSession(transcript, made, session, after);
  const span: Span = { session, callers, after, agents: agents.flat() };
  const steps: Step[] = [];
  const unreadable: UndoPlan["unreadable"] = [];
  for (const node of await transcript.list("plugin")) {
    const { deeds } = await new PluginHistory(node, span).catchUp(transcript).catch((error) => {
      unreadable.push({
        seq: 0,
        tool: "",
        detail: `any calls to "${node}"`,
        reason: messageOf(error),
      });
      return { deeds: new Map<string, Deed>() };
    });
    for (const deed of deeds.values()) {
      const { caller, seq: position, depth } = originOf(deed.call);
      const own = made.get(mintCallId(caller, position))?.step.item;
      const { seq = position } = own ?? {};
      const detail = own && depth === 0 ? own.detail : `called by ${own?.tool ?? "a lost call"}`;
      steps.push({ node, deed, item: { seq, tool: deed.tool, detail } });
    }
  }
  const recorded = new Set(steps.map(({ deed }) => deed.call));
  for (const { step, keepsRecord, mayHaveRun, answered } of made.values()) {
    const { call, effect } = step.deed;
    // A provider with a stream records an outward call before it runs, and any other once it ends.
    const traceless = !keepsRecord || (effect === "idempotent" && !answered);
    if (mayHaveRun && traceless && unrecoverable.includes(effect) && !recorded.has(call)) {
      steps.push(step);
    }
  }
  // Stable, so that each plugin's own order stands.
  steps.sort((a, b) => a.deed.at - b.deed.at);
  return { span, steps: steps.reverse(), unreadable };
}

/**
 * Adds its calls to `made`, and gives the unique ids of its stream and of each sub-agent's. A
 * sub-agent's calls are listed at the position `within` where the undone session started it.
 */
async function readSession(
  transcript: Transcript,
  made: Map<string, Made>,
  session: string,
  after: number,
  within?: number,
): Promise<string[][]> {
  let ids: string[] = [];
  let started: Entry<AgentCall>[] = [];
  for await (const page of transcript.read(sessionStream(session))) {
    for (const entry of page as SessionEntry[]) {
      // What came before a fork is the original's to undo.
      if (entry.type === "forked") {
        [ids, started] = [[], []];
        made.clear();
      }
      if ("id" in entry) ids.push(entry.id);
      if (entry.seq <= after) continue;
      if (entry.type === "agent.call") started.push(entry);
      else if (entry.type === "tool.call" && "route" in entry) {
        const { call, name: tool, seq, at, route } = entry;
        const deed: Deed = {
          call,
          tool,
          effect: route.effect,
          seq,
          at,
          keys: [],
          stage: "started",
        };
        const detail = shorten(entry.args) + (within ? ` in "${session}"` : "");
        const step = { node: route.node, deed, item: { seq: within ?? seq, tool, detail } };
        made.set(call, { step, keepsRecord: !!route.stream, mayHaveRun: true, answered: false });
      } else if ("call" in entry) follow(made.get(entry.call), entry);
    }
  }
  const streams = [ids];
  for (const { session: child, seq } of started)
    streams.push(...(await readSession(transcript, made, child, 0, within ?? seq)));
  return streams;
}

function follow(call: Made | undefined, entry: SessionEntry): void {
  if (!call) return;
  if (entry.type === "approval.request") call.mayHaveRun = false;
  if (entry.type === "approval.decision") call.mayHaveRun = entry.approved;
  if (entry.type === "tool.sent") {
    call.keepsRecord = !!entry.route.stream;
    call.step.deed.effect = entry.route.effect;
  }
  if (entry.type !== "tool.result" && entry.type !== "note") return;
  const code = "error" in entry ? entry.error.code : "";
  call.mayHaveRun = !refusals.test(code);
  call.answered = code !== "outcome_unknown";
  if (call.answered) call.step.deed.stage = code ? "failed" : "done";
}

function shorten(args: unknown): string {
  return shortened(JSON.stringify(args), detailChars);
}
