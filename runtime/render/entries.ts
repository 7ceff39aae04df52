// Turns a session's entries into what is displayed: the lines of `logos log`,
// and the text that a turn prints and the visualizer shows. `showTurn` prints only some labels.

import type { Outcome } from "../../protocol/messages.ts";
import { abortEventType, describeState } from "../../store/chart/persisted-chart.ts";
import type { DecisionEntry, VerdictEntry } from "../../store/session/calls/verdicts.ts";
import { hasHappened } from "../../store/session/calls/verdicts.ts";
import { outcomeText } from "../../store/session/conversation/tool-result-view.ts";
import {
  type AgentCall,
  describeIgnored,
  type Prompt,
  type SessionEntry,
  textOf,
  type UndoReport,
} from "../../store/session/entries.ts";
import { profileIn } from "../../store/session/profile.ts";

type ModelReplyEntry = Extract<SessionEntry, { type: "model.reply" }>;

/** An entry as a person would read it: who acted, and what they said. */
type EntryLine = { label: string; text: string };

/** Returns a reader for one session's entries, in order. Bookkeeping entries produce no line. */
export function lineReader(): (entry: SessionEntry) => EntryLine[] {
  const nameOfCall = new Map<string, string>();
  const answer = (entry: { call: string } & Outcome): string =>
    `${nameOfCall.has(entry.call) ? `${nameOfCall.get(entry.call)}: ` : ""}${outcomeText(entry)}`;
  const line = (label: string, text: string): EntryLine[] => (text ? [{ label, text }] : []);

  return (entry) => {
    switch (entry.type) {
      case "prompt":
        return line(entry.decided ? "notice" : "user", promptText(entry));
      case "prompt.steered":
        return line("steer", promptText(entry));
      case "handoff":
        return line("handoff", entry.from === undefined ? "" : `from ${entry.from} to ${entry.to}`);
      case "verdict":
        return line("hook", describeVerdict(entry));
      case "tool.progress":
        return line("progress", `${nameOfCall.get(entry.call)}: ${JSON.stringify(entry.data)}`);
      case "rewind":
        return line("rewind", `the model no longer sees what came after ${entry.to}`);
      case "prompt.queued":
        return line("queued", entry.decided ? "" : promptText(entry));
      case "prompt.dropped":
        return line("dropped", entry.error.message);
      case "event":
      case "timer":
      case "emitted": {
        const { type } = entry.event;
        if (type === abortEventType) return line("cleanup", JSON.stringify(entry.event));
        return line(entry.type, type.startsWith("logos.") ? "" : JSON.stringify(entry.event));
      }
      case "event.ignored":
        return line("ignored", describeIgnored(entry));
      case "message":
        return line(
          "sent",
          `to ${nameOfCall.get(entry.call) ?? "its parent"}: ${JSON.stringify(entry.event)}`,
        );
      case "step":
        return line("state", entry.state ? describeState(entry.state) : "");
      case "reply":
        return line("reply", entry.text);
      case "model.request":
        return line("ask", entry.summarise ? "" : (entry.prompt ?? ""));
      case "compaction":
        return line("compact", `${entry.upTo} messages were summed up`);
      case "shortening":
        return line("compact", `the newest results were cut to ${entry.chars} characters each`);
      case "actor.call":
        nameOfCall.set(entry.call, entry.name);
        return line("actor", `${entry.name} ${fullTextOf(entry)}`);
      case "agent.call":
        nameOfCall.set(entry.call, entry.actor ?? entry.session);
        return line("agent", `${subAgentName(entry)}: ${fullTextOf(entry)}`);
      case "undo.call":
        return line("undo", fullTextOf(entry));
      case "undo.result":
        return line("result", `undo: ${fullTextOf(entry)}`);
      case "client":
        return line("client", entry.name);
      case "profile":
        return line("created", JSON.stringify(profileIn(entry)));
      case "parent":
        return line("parent", entry.session);
      case "forked":
        return line("forked", `from ${entry.from}`);
      case "model.reply":
        return [
          ...line("thinking", thinkingOf(entry)),
          ...line("model", fullTextOf(entry)),
          ...line("warning", entry.warning ?? ""),
        ];
      case "model.retry":
        return line("retry", `in ${entry.delayMs} ms: ${entry.reason}`);
      case "tool.call":
        nameOfCall.set(entry.call, entry.name);
        return line("call", `${entry.name} ${fullTextOf(entry)}`);
      case "approval.request":
        return line(
          "withheld",
          `${nameOfCall.get(entry.call)} needs approval${entry.reason ? `: ${entry.reason}` : ""}`,
        );
      case "approval.decision":
        return line(
          entry.approved ? "approved" : "denied",
          (nameOfCall.get(entry.call) ?? "a call") + describeDecision(entry),
        );
      case "outcome.unknown":
        return line(
          "unknown",
          `${nameOfCall.get(entry.call)} waits to be settled: ${entry.error.message}`,
        );
      case "outcome.settled": {
        const by = entry.late ? ", by its own late answer" : entry.by ? `, says ${entry.by}` : "";
        return line(
          "settled",
          `${nameOfCall.get(entry.call)} ${hasHappened(entry) ? "took" : "did not take"} effect${by}`,
        );
      }
      case "undo.begin":
        return line("undo", `of the calls after ${entry.to}`);
      case "undo.end":
        return [...line("notice", entry.notice), ...line("failed", entry.error?.message ?? "")];
      case "tool.result": {
        const mark = `${nameOfCall.get(entry.call)}: its plugin died during the call, which ran again unless it had finished`;
        const asked = `${nameOfCall.get(entry.call)}: it was interrupted, so its reconcile was asked whether it took place`;
        return [
          ...line("cut off", entry.cutOff ? mark : entry.reconciled ? asked : ""),
          ...line("result", answer(entry)),
        ];
      }
      case "actor.result":
      case "agent.result":
        return line("result", answer(entry));
      case "note":
        return line("late", answer(entry));
      case "resumed":
        return line("resumed", "by a new process, from the transcript");
      case "held":
        return line("on hold", entry.reason);
      case "imported":
        return entry.restored
          ? line("restored", "from a backup, or by a repair")
          : line("imported", "from a mirror");
      case "recovered":
        return line("restored", `the last ${entry.entries} entries, from the mirror`);
      case "turn.end":
        return line(
          entry.error?.code === "cancelled" ? "cancel" : "failed",
          entry.error?.message ?? "",
        );
      default:
        return [];
    }
  };
}

/** Names a sub-agent by the id that its parent's chart gave it, and by its session. */
function subAgentName({ actor, session }: AgentCall): string {
  return actor ? `${actor} (${session})` : session;
}

function describeReport({ undone = [], left = [] }: Partial<UndoReport> = {}): string {
  const lines = [
    ...left.map(({ tool, detail, reason }) => `${tool} ${detail}: ${reason}`),
    ...undone.map(({ tool, detail, how }) => `${tool} ${detail}: ${how}`),
  ];
  return [`${undone.length} undone, ${left.length} not taken back`, ...lines].join("\n");
}

function promptText({ text, fields, files = [] }: Prompt): string {
  const attached = files.map(
    ({ name, mediaType, size }) => `[${name}: ${mediaType}, ${size} bytes]`,
  );
  return [text, fields && JSON.stringify(fields), ...attached].filter(Boolean).join(" ");
}

/** A verdict in which every hook simply allows has no text. */
export function describeVerdict(entry: VerdictEntry): string {
  const rulings = entry.rulings
    .filter(({ verdict }) => verdict !== "allow")
    .map(({ plugin, verdict, reason }) => `${plugin}: ${verdict}${reason ? ` (${reason})` : ""}`);
  const args = "args" in entry && entry.args !== undefined ? ` ${JSON.stringify(entry.args)}` : "";
  return rulings.length > 0 ? `${entry.hook}, ${rulings.join(", ")}${args}` : "";
}

function describeDecision({ by, args, lapsed }: DecisionEntry): string {
  if (lapsed) return lapsed === "expired" ? ", since its time ran out" : ", since it was cancelled";
  return (by ? `, by ${by}` : "") + (args ? `, with ${JSON.stringify(args)}` : "");
}

/** The text of a reply that is meant for the user. A `quiet` reply is for the chart, and has none. */
export function spokenTextOf(entry: ModelReplyEntry): string {
  return entry.quiet ? "" : fullTextOf(entry);
}

export function thinkingOf(entry: ModelReplyEntry): string {
  return textOf(entry.parts, "reasoning");
}

/** An entry's main content, with no label: a call's input, a result, or what was said. */
export function fullTextOf(entry: SessionEntry): string {
  switch (entry.type) {
    case "tool.call":
      return JSON.stringify(entry.args);
    case "actor.call":
      return JSON.stringify(entry.input) ?? "";
    case "agent.call":
      return entry.prompt;
    case "undo.call":
      return `of the calls since "${entry.savepoint}"`;
    case "undo.result":
      return "error" in entry ? outcomeText(entry) : describeReport(entry.report);
    case "model.reply":
      return textOf(entry.parts);
    case "tool.result":
    case "actor.result":
    case "agent.result":
      return outcomeText(entry);
    default:
      return lineReader()(entry)[0]?.text ?? "";
  }
}
