import { createInterface } from "node:readline";
import { parseEvent } from "../../../actors/chart/effects.ts";
import { type ErrorCode, hasCode, messageOf } from "../../../protocol/errors.ts";
import type { ClientSession } from "../../client/session.ts";
import { askAtTerminal } from "../ask.ts";
import { printErr } from "../output.ts";
import type { CommonOptions } from "../project.ts";
import { showTurn } from "./show-turn.ts";

const help = "Type a prompt, or /send EVENT. Ctrl-C ends a turn, and Ctrl-D leaves.";

/** The errors that end a chat. After any other, the session can take another prompt. */
const fatal: ErrorCode[] = [
  "not_running",
  "bad_config",
  "bad_transcript",
  "storage_failed",
  "session_held",
  "chart_changed",
  "approval_required",
  "settlement_required",
  "unknown_session",
];

/** Runs `logos run` with no prompt: one turn for each line of input. */
export async function chat(session: ClientSession, options: CommonOptions): Promise<void> {
  const atTerminal = process.stdin.isTTY === true;
  const output = atTerminal ? process.stderr : undefined;
  const lines = createInterface({ input: process.stdin, output, prompt: "> " });
  let busy = false;
  const clearOrLeave = (): void => {
    if (busy) return;
    if (lines.line) lines.write(null, { ctrl: true, name: "u" });
    else lines.close();
  };
  // Readline intercepts Ctrl-C. Pass it on to the turn, if one is running.
  lines.on("SIGINT", () => process.emit("SIGINT") || clearOrLeave());
  let open = true;
  lines.once("close", () => {
    open = false;
  });
  if (atTerminal) printErr(help);
  const runTurn = async (turn: Parameters<typeof showTurn>[2]): Promise<void> => {
    busy = true;
    try {
      await showTurn(session, options, turn, askAtTerminal(lines));
    } catch (error) {
      // A person can try something else after an error. Piped input stops, because its later lines
      // assume success.
      const interrupted = atTerminal && open && hasCode(error, "approval_required");
      if (interrupted) await session.cancel();
      else if (!atTerminal || hasCode(error, ...fatal)) throw error;
      printErr(
        interrupted || hasCode(error, "cancelled")
          ? "· The turn was cancelled."
          : `error: ${messageOf(error)}`,
      );
    } finally {
      busy = false;
    }
  };
  let used = false;
  try {
    const typed = lines[Symbol.asyncIterator]();
    const pending = atTerminal ? await session.pending().catch(() => []) : [];
    if (pending.length > 0) await runTurn((watch) => session.resume(watch));
    if (open) lines.prompt();
    for await (const line of typed) {
      // Piped text is always a prompt, whatever it begins with.
      const [, command, event] = (atTerminal && /^\/(send|help)(?:\s+(.+))?\s*$/.exec(line)) || [];
      used ||= line.trim() !== "";
      if (command === "send" && event)
        await runTurn((watch) => session.send(parseEvent(event), watch));
      else if (command) printErr(help);
      else if (line.trim()) await runTurn((watch) => session.prompt(line, watch));
      if (open) lines.prompt();
    }
  } finally {
    lines.close();
  }
  if (atTerminal && used) printErr(`\nGo on with: logos run --session ${session.id}`);
}
