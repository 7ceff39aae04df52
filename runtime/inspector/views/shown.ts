import { originOf } from "../../../protocol/call-id.ts";
import { systemNodes } from "../../../protocol/names.ts";
import type { ShownMessage } from "../../../store/session/conversation/projection.ts";
import { prune } from "../../../store/session/conversation/tool-result-view.ts";
import type { ModelCallOptions, Part } from "../../../store/session/entries.ts";
import { loadForModelCall } from "../../../store/session/load.ts";
import type { SessionState } from "../../../store/session/state.ts";
import type { History } from "../history/history.ts";
import type { SessionIndex } from "../history/session-index.ts";
import { sessionIndexOf } from "./session.ts";

type ShownRow = { role: string; text: string };

/** `seq` is that of the model call. There is none if the model had not yet been asked. */
export type ShownView = { seq?: number; rows: ShownRow[] };

const rowChars = 100_000;

/** The last replay of each session, kept because a live view asks for one call after another. */
const replays = new WeakMap<SessionIndex, SessionState>();

/** What the model was shown in its last call up to position `upTo`, rebuilt as the model node does. */
export async function shownView(
  history: History,
  id: string,
  { upTo = Infinity, time }: { upTo?: number; time: number },
): Promise<ShownView> {
  const index = await sessionIndexOf(history, id, time);
  const asked = index.conversation.calls.findLast(
    (call) => call.node === systemNodes.model && call.time <= time && originOf(call.id).seq <= upTo,
  );
  if (!asked) return { rows: [] };
  const { seq } = originOf(asked.id);
  const kept = replays.get(index);
  replays.delete(index);
  const state =
    kept && (kept.position <= seq || kept.calls.isAsRequested(asked.id))
      ? kept
      : await loadForModelCall(history.transcript, index.id, asked.id);
  replays.set(index, await state.replay(history.transcript, { until: seq }));

  const request = state.calls.open.get(asked.id);
  const { projection } = state.calls;
  const { system, tools, schema } = projection.context;
  const question: ModelCallOptions = request?.type === "model.request" ? request : {};
  const rows: ShownRow[] = [
    { role: "model name", text: question.model ?? "" },
    { role: "system", text: system },
    ...tools.map(({ name, description, input }) => ({
      role: "tool",
      text: `${name}: ${description}\n${JSON.stringify(input)}`,
    })),
    { role: "schema", text: JSON.stringify(schema) ?? "" },
    ...projection.shown(question).flatMap(rowsOf),
  ];
  const filled = rows.filter(({ text }) => text);
  return { seq, rows: filled.map(({ role, text }) => ({ role, text: prune(text, rowChars) })) };
}

function rowsOf(message: ShownMessage): ShownRow[] {
  if (message.role === "tool")
    return message.results.map(({ name, text }) => ({ role: "result", text: `${name}: ${text}` }));
  if (message.role === "notice") return [message];
  if (message.role === "user") {
    const named = (message.files ?? []).map(({ name, mediaType }) => `[${name}: ${mediaType}]`);
    return [{ role: "user", text: [...named, message.text].join("\n") }];
  }
  return [{ role: "model", text: message.parts.map(partText).join("\n") }];
}

function partText(part: Part): string {
  return part.type === "call" ? `${part.name} ${JSON.stringify(part.args)}` : part.text;
}
