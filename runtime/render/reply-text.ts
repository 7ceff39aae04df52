import type { SessionEntry } from "../../store/session/entries.ts";
import { spokenTextOf } from "./entries.ts";

/**
 * Returns a reader that turns a turn's entries into pieces of text to print. A reply that starts again
 * after a failure does not repeat what was already printed. If replies stream side by side, the first
 * is printed as it comes, and each other once it is whole.
 */
export function replyTextReader(
  onText: (piece: string, reply: string) => void,
): (entry: SessionEntry) => void {
  /** What has been printed of the present reply. */
  let shown = "";
  let streaming: { call: string; attempt: string; text: string } | undefined;
  /** The model calls whose pieces are not printed, because another call was streaming. */
  const skipped = new Set<string>();
  /** Whole replies that wait for the streaming one to end. */
  const waiting: string[] = [];
  let midLine = false;
  const show = (reply: string, isWhole: boolean): void => {
    if (reply === shown || !reply || (!isWhole && shown.startsWith(reply))) return;
    const continues = shown !== "" && reply.startsWith(shown);
    onText(continues ? reply.slice(shown.length) : (midLine ? "\n" : "") + reply, reply);
    shown = reply;
    midLine = !reply.endsWith("\n");
  };
  return (entry) => {
    if (entry.type === "model.text") {
      if (entry.call !== (streaming ?? entry).call) skipped.add(entry.call);
      if (!skipped.has(entry.call)) {
        const before = entry.attempt === streaming?.attempt ? streaming.text : "";
        streaming = { ...entry, text: before + entry.text };
        show(streaming.text, false);
      }
    } else if (entry.type === "model.reply" || entry.type === "model.error") {
      const whole = entry.type === "model.reply" ? spokenTextOf(entry) : "";
      if (entry.call === streaming?.call) {
        show(whole, true);
        [streaming, shown] = [undefined, ""];
      } else waiting.push(whole);
    } else if (entry.type === "reply") waiting.push(entry.text);
    for (const text of streaming ? [] : waiting.splice(0)) {
      show(text, true);
      shown = "";
    }
  };
}
