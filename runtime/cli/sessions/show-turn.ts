// Shows a turn as it runs, for `logos run`, `send`, `resume`, `approve` and `deny`. The reply
// streams to stdout, and progress goes to stderr. Ctrl-C cancels the turn.
import type { TurnResult } from "../../../actors/harness/requests.ts";
import { hasCode, LogosError } from "../../../protocol/errors.ts";
import { describeState } from "../../../store/chart/persisted-chart.ts";
import type { SessionSnapshot } from "../../api/types.ts";
import type { ClientSession, WatchedTurn } from "../../client/session.ts";
import { lineReader } from "../../render/entries.ts";
import { type Ask, askAtTerminal } from "../ask.ts";
import { oneLine, print, printErr, printJson, write } from "../output.ts";
import type { CommonOptions } from "../project.ts";
import { printPending, withApprovals } from "./approvals.ts";

/** The labels from `lineReader` that are printed during a turn. */
const progressLabels =
  /^(call|result|retry|resumed|queued|state|actor|agent|undo|cleanup|ignored|compact|handoff|hook|steer|progress)$/;
const progressChars = 160;
/** A retry's line gets more room, because what is tried next comes after the provider's message. */
const retryChars = 800;
const finishWarnings: Partial<Record<string, string>> = {
  length: 'The reply was cut off at the model\'s output limit. Raise "maxOutputTokens".',
  filtered: "The model refused, or the provider's content filter stopped its reply.",
  other: "The reply ended for a reason that Logos does not know, so it may not be whole.",
};

export async function showTurn(
  session: ClientSession,
  { json }: CommonOptions,
  turn: (watch: WatchedTurn) => Promise<TurnResult | SessionSnapshot>,
  ask: Ask | undefined = askAtTerminal(),
): Promise<void> {
  const { id } = session;
  const interrupt = new AbortController();
  const abort = (): void => interrupt.abort();
  const read = lineReader();
  let begun = false;
  let textPrinted = false;
  let ownChart = false;
  let hasDeferred = false;
  /**
   * The model node's warning about the last reply. It is more specific than the reply's `finish`.
   */
  let warning: string | undefined;
  let midLine = false;
  /**
   * The line was ended to print progress, so a newline at the start of the next piece is dropped.
   */
  let lineEnded = false;
  const endLine = (): void => {
    if (midLine) write("\n");
    lineEnded ||= midLine;
    midLine = false;
  };
  const onText = (piece: string): void => {
    write(lineEnded ? piece.replace(/^\n/, "") : piece);
    textPrinted = true;
    lineEnded = false;
    midLine = !piece.endsWith("\n");
  };
  const onEntry: WatchedTurn["onEntry"] = (entry) => {
    begun = entry.type !== "turn.end";
    ownChart ||= entry.type === "step" && entry.state !== undefined;
    hasDeferred ||= entry.type === "approval.request" && !!entry.deferred;
    if (entry.type === "model.reply") warning = entry.warning;
    if (/^(model\.re(ply|try)|reply)$/.test(entry.type)) endLine();
    for (const { label, text } of read(entry)) {
      if (!progressLabels.test(label)) continue;
      // End the line, or the progress would run on from a reply that is streaming to the same
      // terminal.
      if (process.stdout.isTTY) endLine();
      printErr(`· ${label} ${oneLine(text, label === "retry" ? retryChars : progressChars)}`);
    }
  };

  // Listen only once, so that a second Ctrl-C ends this process in the usual way.
  process.once("SIGINT", abort);
  try {
    const onWait = (snapshot: SessionSnapshot): void => printWait(id, snapshot);
    const watch = { signal: interrupt.signal, onText: json ? undefined : onText, onEntry, onWait };
    const result = await withApprovals(session, turn(watch), { watch, json, ask });
    endLine();
    if (json) printJson({ session: id, ...result });
    else if (!textPrinted && result.output !== undefined) print(JSON.stringify(result.output));
    else if (!textPrinted && "text" in result && result.text) print(result.text);
    if (!("text" in result)) return printIdleState(session, result);
    if (hasDeferred) for (const call of await session.pending()) printPending(call, id);
    if (ownChart) printIdleState(session, await session.snapshot());
    if (result.finish && !result.text) printErr("warning: The model's last reply has no text.");
    warning ??= finishWarnings[result.finish ?? ""];
    if (warning) printErr(`warning: ${warning}`);
  } catch (error) {
    if (!begun || !hasCode(error, "storage_failed", "not_running", "provider_failed")) throw error;
    throw new LogosError(
      error.code,
      `${error.message} Finish the turn with \`logos resume ${id}\`.`,
    );
  } finally {
    endLine();
    process.off("SIGINT", abort);
  }
}

/** Prints what a chart is waiting for, if that is more than the next prompt. */
function printWait(id: string, { value, accepts, wakesAt }: SessionSnapshot): void {
  const events = accepts.filter((type) => !/^(prompt|cancel|logos\..*)$/.test(type));
  const waits = [
    ...(wakesAt === undefined ? [] : [`its timer, at ${new Date(wakesAt).toISOString()}`]),
    ...(events.length === 0 ? [] : [`\`logos send ${id} ${events.join("|")}\``]),
  ];
  if (waits.length > 0) printErr(`· "${describeState(value)}" waits for ${waits.join(", or ")}`);
}

function printIdleState({ id, keptRunning }: ClientSession, snapshot: SessionSnapshot): void {
  printWait(id, snapshot);
  if (snapshot.wakesAt !== undefined && !keptRunning)
    printErr("· timers ring while Logos is kept running: `logos up --detach`");
}
