// Shows the log of turns and failed calls, for `logos logs` and for the commands that run a system.
import type { TurnLogLine } from "../../../actors/harness/turn-log.ts";
import { jsonLine } from "../../../protocol/json.ts";
import { attempt } from "../../../supervision/os/attempt.ts";
import { Logs, turnLogId } from "../../../supervision/status/logs.ts";
import { oneLine } from "../output.ts";
import { readerOfLog } from "./log-reader.ts";

const pollMs = 200;
const maxLineChars = 1200;

/** Returns a function that returns the lines which have been written since it was last called. */
export function readerOfTurnLog(
  home: string,
  json: boolean,
  { fromEnd = false } = {},
): () => string[] {
  const readNew = readerOfLog(new Logs(home).filesOf(turnLogId));
  if (fromEnd) readNew();
  let unfinished = "";
  return () => {
    const lines = (unfinished + readNew()).split("\n");
    unfinished = lines.pop() ?? "";
    // A full disk can leave part of a line, and the note of a gap is no JSON either.
    return lines.flatMap((text) => {
      const line = attempt(() => JSON.parse(text) as TurnLogLine);
      if (!line) return [];
      return json ? jsonLine(line) : describe(line);
    });
  };
}

/** Prints each line that is written from now on. Returns the function that prints the last ones, and stops. */
export function followTurnLog(
  home: string,
  json: boolean,
  print: (line: string) => void,
): () => void {
  const readNew = readerOfTurnLog(home, json, { fromEnd: true });
  const printNew = (): void => {
    for (const line of readNew()) print(line);
  };
  const timer = setInterval(printNew, pollMs).unref();
  return () => {
    clearInterval(timer);
    printNew();
  };
}

function describe(line: TurnLogLine): string {
  const { time, session, seq, owner, code, message } = line;
  const subject = line.event === "turn" ? "The turn" : `A call to ${line.tool ?? "the model"}`;
  const cost =
    line.event === "turn"
      ? ` (rounds: ${line.rounds}, tokens: ${line.inputTokens + line.outputTokens})`
      : "";
  const outcome = code ? `failed with ${code}${cost}: ${message}` : `ended${cost}.`;
  const owned = owner === undefined ? "" : ` of ${JSON.stringify(owner)}`;
  return oneLine(`${time} ${session}#${seq}${owned}  ${subject} ${outcome}`, maxLineChars);
}
