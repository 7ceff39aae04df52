// Makes the line that is logged for each turn that ends, and for each call that fails. A line is
// written after its entry's commit, so a kill between the two loses the line and nothing else.
import { originOf } from "../../protocol/call-id.ts";
import type { Failure } from "../../protocol/errors.ts";
import type { SessionBody } from "../../store/session/entries.ts";
import type { SessionState } from "../../store/session/state.ts";
import type { SessionWriter } from "./session-writer.ts";

export type TurnLogLine = {
  time: string;
  level: "info" | "error";
  session: string;
  owner?: string;
  agent?: string;
  /** The position in `logos log` of the turn's end, or of the tool's call. */
  seq: number;
  code?: string;
  message?: string;
} & (
  | { event: "turn"; rounds: number; inputTokens: number; outputTokens: number }
  /** A call with no `tool` is the model's. */
  | { event: "call"; tool?: string }
);

const maxTextChars = 300;

export function logTurns(writer: SessionWriter, write: (line: TurnLogLine) => void): void {
  writer.beforeAdd.listen((body, batch) => {
    const line = lineOf(writer.state, body);
    if (line) batch.afterCommit(() => write(line));
  });
}

/** `state` has yet to apply the entry, so it still has the turn or the call that the entry ends. */
function lineOf(state: SessionState, body: SessionBody): TurnLogLine | undefined {
  // An MCP client's call is recorded as a turn, which would only repeat the call's line.
  if (body.type === "turn.end" && state.openTurn && state.client === undefined) {
    const { rounds, usage } = state.openTurn;
    const { inputTokens, outputTokens } = usage;
    return { ...commonFields(state, body.error), event: "turn", rounds, inputTokens, outputTokens };
  }
  if (body.type === "model.error") return { ...commonFields(state, body.error), event: "call" };
  const isToolEnd = body.type === "tool.result" || body.type === "outcome.unknown";
  if (!isToolEnd || !("error" in body)) return undefined;
  const call = state.calls.open.get(body.call);
  const tool = call?.type === "tool.call" ? call.name.slice(0, maxTextChars) : undefined;
  return { ...commonFields(state, body.error), event: "call", tool, seq: originOf(body.call).seq };
}

function commonFields(state: SessionState, error: Failure | undefined): Omit<TurnLogLine, "event"> {
  return {
    time: new Date().toISOString(),
    level: error ? "error" : "info",
    session: state.stream.name,
    owner: state.profile.owner,
    agent: state.agent,
    seq: state.position + 1,
    code: error?.code,
    message: error?.message.slice(0, maxTextChars),
  };
}
