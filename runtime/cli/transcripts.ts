import { existsSync } from "node:fs";
import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import { importMirror } from "../../store/import.ts";
import type { SessionEntry, Usage } from "../../store/session-entries.ts";
import { addUsage, noUsage, SessionFold } from "../../store/session-fold.ts";
import {
  describeStream,
  everyStream,
  type Stream,
  sessionStream,
  type Transcript,
} from "../../store/transcript.ts";
import { verify as verifyStream } from "../../store/verify.ts";
import type { PendingCall } from "../handle.ts";
import { expectSession, pendingIn } from "../session.ts";
import { readText } from "../text-file.ts";
import { entryReader } from "./entry-text.ts";
import { counted, hanging, oneLine, print, printJson, printTable, tell } from "./output.ts";
import { type CommonOptions, homeOf, transcriptOf } from "./project.ts";

/** A little under the longest string that Node can hold. */
const maxImportBytes = 500 * 1024 * 1024;

interface SessionRow {
  id: string;
  state:
    | "idle"
    | "unfinished"
    | "waiting"
    | "undoing"
    | "held"
    | "failed"
    | "cancelled"
    | "damaged";
  turns: number;
  usage: Usage;
  updatedAt: string;
  firstPrompt: string;
  /** Why it is held, failed or damaged. */
  reason?: string;
  pending?: PendingCall[];
}

export async function sessions(options: CommonOptions): Promise<void> {
  const transcript = transcriptOf(options);
  const rows: SessionRow[] = [];
  for (const id of await transcript.list("session")) rows.push(await sessionRow(transcript, id));
  rows.sort((a, b) => a.updatedAt.localeCompare(b.updatedAt));
  if (options.json) return printJson(rows);
  if (rows.length === 0) return tell(`There are no sessions in ${homeOf(options).path}.`);
  printTable([
    ["ID", "STATE", "TURNS", "TOKENS IN", "TOKENS OUT", "UPDATED (UTC)", "FIRST PROMPT"],
    ...rows.map(({ id, state, turns, usage, updatedAt, firstPrompt }) => [
      id,
      state,
      turns,
      usage.inputTokens,
      usage.outputTokens,
      updatedAt.slice(0, 19).replace("T", " "),
      oneLine(firstPrompt, 40),
    ]),
  ]);
}

async function sessionRow(transcript: Transcript, id: string): Promise<SessionRow> {
  const fold = new SessionFold(id);
  const status = await fold
    .catchUp(transcript)
    .then(statusOf, (error) => ({ state: "damaged" as const, reason: messageOf(error) }));
  const [first] = fold.projection.messages;
  return {
    id,
    ...status,
    turns: fold.turns.size,
    usage: [...fold.turns.values()].map(({ usage }) => usage).reduce(addUsage, noUsage()),
    updatedAt: fold.updatedAt ? new Date(fold.updatedAt).toISOString() : "",
    firstPrompt: first?.role === "user" ? oneLine(first.text, 200) : "",
  };
}

function statusOf(fold: SessionFold): Pick<SessionRow, "state" | "reason" | "pending"> {
  const { held, unfinished, lastTurn } = fold;
  if (fold.undoing) return { state: "undoing" };
  if (held) return { state: "held", reason: held };
  if (fold.pending.length > 0) return { state: "waiting", pending: pendingIn(fold) };
  if (unfinished) return { state: "unfinished" };
  if (lastTurn?.error?.code === "cancelled") return { state: "cancelled" };
  return lastTurn?.error ? { state: "failed", reason: lastTurn.error.message } : { state: "idle" };
}

export async function log(id: string, options: CommonOptions): Promise<void> {
  const transcript = transcriptOf(options);
  await expectSession(transcript, id);
  const read = entryReader();
  const entries: SessionEntry[] = [];
  const show = (entry: SessionEntry): void => {
    if (options.json) entries.push(entry);
    else for (const { label, text } of read(entry)) printEntry(entry, label, text);
  };
  await new SessionFold(id).catchUp(transcript, { show });
  if (options.json) printJson(entries);
}

function printEntry({ seq, at }: SessionEntry, label: string, text: string): void {
  const time = new Date(at).toISOString().slice(11, 23);
  const margin = `${String(seq).padStart(4)}  ${time}  ${label.padEnd(8)}  `;
  print(margin + hanging(text, margin.length));
}

export async function verify(id: string | undefined, options: CommonOptions): Promise<void> {
  const transcript = transcriptOf(options);
  let streams: Stream[];
  if (id !== undefined) {
    await expectSession(transcript, id);
    streams = [sessionStream(id)];
  } else if (existsSync(homeOf(options).path)) {
    streams = await everyStream(transcript);
  } else {
    throw new LogosError("bad_usage", `There is nothing to verify: no ${homeOf(options).path}.`);
  }

  const verdicts = [];
  for (const stream of streams) {
    const verdict = await verifyStream(transcript, stream).then(
      (found) => ({ ...stream, ok: true as const, ...found }),
      (error) => ({ ...stream, ok: false as const, error: messageOf(error) }),
    );
    verdicts.push(verdict);
    if (options.json) continue;
    const detail = verdict.ok
      ? counted(verdict.entries, "entry", "entries") +
        (verdict.mirrorRebuilt ? ", mirror rebuilt" : "")
      : verdict.error;
    print(`${verdict.ok ? "ok    " : "FAILED"}  ${stream.kind} ${stream.name}: ${detail}`);
  }
  if (options.json) printJson(verdicts);
  const broken = verdicts.filter(({ ok }) => !ok).length;
  const all = counted(verdicts.length, "transcript");
  if (broken > 0) throw new LogosError("bad_transcript", `${broken} of ${all} did not verify.`);
  tell(`${all} verified.`);
}

export async function importFile(
  file: string,
  options: CommonOptions & { as?: string },
): Promise<void> {
  const refuse = (code: "bad_usage" | "bad_transcript", cause: string): never => {
    throw new LogosError(code, `Cannot import ${file}: ${cause}`);
  };
  let text = "";
  try {
    text = readText(file, maxImportBytes);
  } catch (error) {
    refuse("bad_usage", `${messageOf(error)}.`);
  }
  homeOf(options).create();
  const imported = await importMirror(transcriptOf(options), text, options.as).catch((error) => {
    throw hasCode(error, "bad_transcript") ? refuse("bad_transcript", error.message) : error;
  });
  if (imported.droppedLines > 0) {
    const dropped = counted(imported.droppedLines, "line");
    tell(`warning: The file ends in the middle of a commit. Left out: its last ${dropped}.`);
  }
  if (options.json) return printJson(imported);
  print(
    `Imported the ${describeStream(imported)}: ${counted(imported.entries, "entry", "entries")}.`,
  );
}
