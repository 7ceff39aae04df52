import { createInterface } from "node:readline";
import type { TurnResult } from "../../actors/harness/service.ts";
import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import { checkSessionId } from "../../protocol/names.ts";
import type { Decision } from "../../store/session-entries.ts";
import { ClientSession, expectSession, type WatchedTurn } from "../session.ts";
import { type Ask, askAtTerminal, throughApprovals } from "./approvals.ts";
import { attend } from "./attend.ts";
import { entryReader } from "./entry-text.ts";
import { oneLine, printJson, tell, write } from "./output.ts";
import { type CommonOptions, homeOf, transcriptOf } from "./project.ts";

const progressLabels = ["call", "result", "retry", "resumed"];
const progressChars = 160;
const cutShort: Partial<Record<string, string>> = {
  length: 'The reply was cut off at the model\'s output limit. Raise "maxOutputTokens".',
  filtered: "The reply was cut off by the provider's content filter.",
};

export async function run(
  prompt: string | undefined,
  options: CommonOptions & { session?: string },
): Promise<void> {
  if (options.session !== undefined) checkSessionId(options.session);
  await attend(options, "run", async (client) => {
    const session = new ClientSession(client, options.session);
    if (options.session === undefined) tell(`· session ${session.id}`);
    if (prompt === undefined) return chat(session, options);
    await showTurn(session, options, (watch) => session.prompt(prompt, watch));
  });
}

export async function resume(id: string, options: CommonOptions): Promise<void> {
  await expectSession(transcriptOf(options), id);
  await attend(options, "run", async (client) => {
    const session = new ClientSession(client, id);
    await showTurn(session, options, (watch) => session.resume(watch));
  });
}

export async function decide(
  id: string,
  call: string | undefined,
  options: CommonOptions & Decision,
): Promise<void> {
  await expectSession(transcriptOf(options), id);
  const { approved, reason } = options;
  const seq = call === undefined || call === "all" ? call : Number(call);
  await attend(options, "run", async (client) => {
    const session = new ClientSession(client, id);
    await showTurn(session, options, (watch) =>
      session.decide({ seq, approved, reason, ...watch }),
    );
  });
}

export async function cancel(id: string, options: CommonOptions): Promise<void> {
  // A running system may have it in its queue, with no transcript yet.
  if (!homeOf(options).record()) await expectSession(transcriptOf(options), id);
  const cancelled = await attend(options, "run", (client) =>
    new ClientSession(client, id).cancel(),
  );
  tell(cancelled ? `The turn of "${id}" was cancelled.` : `"${id}" has no unfinished turn.`);
}

async function chat(session: ClientSession, options: CommonOptions): Promise<void> {
  const atTerminal = process.stdin.isTTY === true;
  const output = atTerminal ? process.stderr : undefined;
  const lines = createInterface({ input: process.stdin, output, prompt: "> " });
  // Readline takes Ctrl-C for itself. It is meant for the turn, if one is running.
  lines.on("SIGINT", () => process.emit("SIGINT") || lines.close());
  let open = true;
  lines.once("close", () => {
    open = false;
  });
  if (atTerminal) tell("Type a prompt. Ctrl-C cancels a turn, and Ctrl-D leaves.");
  try {
    lines.prompt();
    for await (const line of lines) {
      try {
        if (line.trim())
          await showTurn(
            session,
            options,
            (watch) => session.prompt(line, watch),
            askAtTerminal(lines),
          );
      } catch (error) {
        // A person can try something else. The rest of a script was written for a turn that worked.
        if (!atTerminal || !hasCode(error, "cancelled", "model_failed", "round_limit")) throw error;
        tell(`error: ${messageOf(error)}`);
      }
      if (open) lines.prompt();
    }
  } finally {
    lines.close();
  }
}

async function showTurn(
  session: ClientSession,
  { json }: CommonOptions,
  turn: (watch: WatchedTurn) => Promise<TurnResult>,
  ask: Ask | undefined = askAtTerminal(),
): Promise<void> {
  const { id } = session;
  const interrupt = new AbortController();
  const abort = (): void => interrupt.abort();
  const read = entryReader();
  let begun = false;
  let midLine = false;
  /** The line was ended for the sake of progress, so the next piece need not end it again. */
  let lineEnded = false;
  const endLine = (): void => {
    if (midLine) write("\n");
    lineEnded ||= midLine;
    midLine = false;
  };
  const onText = (piece: string): void => {
    write(lineEnded ? piece.replace(/^\n/, "") : piece);
    lineEnded = false;
    midLine = !piece.endsWith("\n");
  };
  const onEntry: WatchedTurn["onEntry"] = (entry) => {
    begun = entry.type !== "turn.end";
    if (entry.type === "model.reply" || entry.type === "model.retry") endLine();
    for (const { label, text } of read(entry)) {
      if (progressLabels.includes(label)) tell(`· ${label} ${oneLine(text, progressChars)}`);
    }
  };

  // Once only, so that a second Ctrl-C ends this process in the usual way.
  process.once("SIGINT", abort);
  try {
    const watch = { signal: interrupt.signal, onText: json ? undefined : onText, onEntry };
    const result = await throughApprovals(session, turn(watch), { watch, json, ask });
    if (json) printJson({ session: id, ...result });
    if (!result.text) tell("warning: The model's last reply has no text.");
    if (cutShort[result.finish ?? ""]) tell(`warning: ${cutShort[result.finish ?? ""]}`);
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
