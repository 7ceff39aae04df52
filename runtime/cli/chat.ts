import { createInterface } from "node:readline";
import { type ErrorCode, hasCode, messageOf } from "../../protocol/errors.ts";
import type { ClientSession, WatchedTurn } from "../session.ts";
import { askAtTerminal } from "./approvals.ts";
import { tell } from "./output.ts";
import type { CommonOptions } from "./project.ts";
import { parseEvent, showTurn } from "./show-turn.ts";

/** After any other error, the session can take another prompt. */
const fatal: ErrorCode[] = [
  "not_running",
  "bad_config",
  "bad_transcript",
  "storage_failed",
  "session_held",
  "chart_changed",
  "approval_required",
  "unknown_session",
];

/** One turn for each line of input. */
export async function chat(session: ClientSession, options: CommonOptions): Promise<void> {
  const atTerminal = process.stdin.isTTY === true;
  const output = atTerminal ? process.stderr : undefined;
  const lines = createInterface({ input: process.stdin, output, prompt: "> " });
  const clearOrLeave = (): void => {
    if (lines.line) lines.write(null, { ctrl: true, name: "u" });
    else lines.close();
  };
  // Readline takes Ctrl-C for itself. It is meant for the turn, if one is running.
  lines.on("SIGINT", () => process.emit("SIGINT") || clearOrLeave());
  let open = true;
  lines.once("close", () => {
    open = false;
  });
  if (atTerminal) tell("Type a prompt, or /send EVENT. Ctrl-C ends a turn, and Ctrl-D leaves.");
  let used = false;
  try {
    lines.prompt();
    for await (const line of lines) {
      // Piped text is always a prompt, whatever it begins with.
      const [, event] = (atTerminal && /^\/send\s+(.*)/.exec(line)) || [];
      const turn = (watch: WatchedTurn) =>
        event === undefined ? session.prompt(line, watch) : session.send(parseEvent(event), watch);
      try {
        used ||= line.trim() !== "";
        if (line.trim()) await showTurn(session, options, turn, askAtTerminal(lines));
      } catch (error) {
        // A person can try something else. The rest of a script was written for a turn that worked.
        if (!atTerminal || hasCode(error, ...fatal)) throw error;
        tell(hasCode(error, "cancelled") ? `· ${messageOf(error)}` : `error: ${messageOf(error)}`);
      }
      if (open) lines.prompt();
    }
  } finally {
    lines.close();
  }
  if (atTerminal && used) tell(`\nGo on with: logos run --session ${session.id}`);
}
