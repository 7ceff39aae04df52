// Applies the entries that replace earlier messages of the conversation, for `SessionCalls`.
import type { Assert } from "../../stream/stream-state.ts";
import type { SessionEntry } from "../entries.ts";
import type { Projection, ShownMessage } from "./projection.ts";

type Rewrite = Extract<SessionEntry, { type: "compaction" | "shortening" | "rewind" }>;

export function applyRewrite(projection: Projection, entry: Rewrite, assert: Assert): void {
  if (entry.type === "rewind") {
    assert(
      "I1",
      entry.keep <= projection.length && projection.isComplete,
      "it keeps what is not there",
    );
    projection.rewind(entry.keep, entry.restored as ShownMessage[]);
    return;
  }
  if (entry.type === "shortening") {
    projection.shorten(entry.chars);
    return;
  }
  const { messages } = projection;
  assert("I1", entry.upTo > 0 && entry.upTo <= messages.length, "it covers nothing");
  assert("I3", messages[entry.upTo]?.role !== "tool", "it parts a call and its result");
  projection.compact(entry);
}
