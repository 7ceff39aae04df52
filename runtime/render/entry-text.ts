import type { Outcome } from "../../protocol/messages.ts";
import { describeState } from "../../store/chart/persisted-chart.ts";
import { type Prompt, type SessionEntry, textOf } from "../../store/session/entries.ts";
import { outcomeText } from "../../store/session/tool-result-view.ts";

/** An entry as a person would read it: who acted, and what they said. */
export type EntryLine = { label: string; text: string };

/** Returns a reader for one session's entries, in order. Bookkeeping entries give no line. */
export function entryReader(): (entry: SessionEntry) => EntryLine[] {
  const toolOf = new Map<string, string>();
  const answer = (entry: { call: string } & Outcome): string =>
    `${toolOf.has(entry.call) ? `${toolOf.get(entry.call)}: ` : ""}${outcomeText(entry)}`;
  const line = (label: string, text: string): EntryLine[] => (text ? [{ label, text }] : []);

  return (entry) => {
    switch (entry.type) {
      case "prompt":
        return line("user", promptText(entry));
      case "prompt.queued":
        return line("queued", promptText(entry));
      case "prompt.dropped":
        return line("dropped", entry.error.message);
      case "event":
      case "timer":
      case "emitted":
        return line(
          entry.type,
          entry.event.type.startsWith("logos.") ? "" : JSON.stringify(entry.event),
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
        toolOf.set(entry.call, entry.name);
        return line("actor", `${entry.name} ${JSON.stringify(entry.input) ?? ""}`);
      case "agent.call":
        toolOf.set(entry.call, entry.session);
        return line("agent", `${entry.session}: ${entry.prompt}`);
      case "client":
        return line("client", entry.name);
      case "parent":
        return line("parent", entry.session);
      case "forked":
        return line("forked", `from ${entry.from}`);
      case "model.reply":
        return [
          ...line("thinking", textOf(entry.parts, "reasoning")),
          ...line("model", textOf(entry.parts)),
          ...line("warning", entry.warning ?? ""),
        ];
      case "model.retry":
        return line("retry", `in ${entry.delayMs} ms: ${entry.reason}`);
      case "tool.call":
        toolOf.set(entry.call, entry.name);
        return line("call", `${entry.name} ${JSON.stringify(entry.args)}`);
      case "approval.request":
        return line("withheld", `${toolOf.get(entry.call)} needs approval`);
      case "approval.decision":
        return line(entry.approved ? "approved" : "denied", toolOf.get(entry.call) ?? "");
      case "undo.begin":
        return line("undo", `of the calls after ${entry.to}`);
      case "undo.end":
        return [...line("notice", entry.notice), ...line("failed", entry.error?.message ?? "")];
      case "tool.result":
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
        return line("imported", "from a mirror");
      case "recovered":
        return line("restored", `the last ${entry.entries} entries, from the mirror`);
      case "turn.end":
        return line("failed", entry.error?.message ?? "");
      default:
        return [];
    }
  };
}

function promptText({ text, fields }: Prompt): string {
  return fields ? `${text} ${JSON.stringify(fields)}` : text;
}
