// A note tells later requests what it took to get a reply. It is stored in the `extra` of the reply's
// first part, so it outlasts the model node, and goes with the session into a fork or an import.
import { isObject } from "../../protocol/json.ts";
import type { ShownMessage } from "../../store/session/conversation/projection.ts";
import type { ModelReply } from "../../store/session/entries.ts";

export type Note = {
  /**
   * The adjustments of the `session` scope that the request needed. The stored key is an older
   * name.
   */
  conceded?: string[];
  /** The provider stopped this reply, so it does not show that the history is acceptable. */
  stopped?: true;
  /** A provider refused what this reply answers, and says that it must not be sent again. */
  inputRefused?: true;
  /** How far back the request withheld earlier messages. */
  withheld?: "unanswered" | "lastReply" | "all" | "notices";
  /** The request cut each of the results before this reply to that many characters. */
  shortened?: number;
};

export function withNote<Reply extends ModelReply>(reply: Reply, note: Note): Reply {
  const [first = { type: "text", text: "" }, ...rest] = reply.parts;
  const extra = { ...first.extra, logos: { ...noteIn(reply), ...note } };
  return { ...reply, parts: [{ ...first, extra }, ...rest] };
}

export function noteIn(reply: ModelReply | ShownMessage): Note {
  const note = "parts" in reply ? reply.parts[0]?.extra?.logos : undefined;
  return isObject(note) ? (note as Note) : {};
}
