import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { hasCode, LogosError, messageOf } from "../../../protocol/errors.ts";
import { importMirror } from "../../../store/admin/import.ts";
import { examine, repairAll, type Verdict } from "../../../store/admin/repair.ts";
import { assertRestorable } from "../../../store/backup/restore.ts";
import { applyPatches } from "../../../store/chart/patch.ts";
import type { PersistedRootChart } from "../../../store/chart/persisted-chart.ts";
import { isBackup } from "../../../store/home/backup-manifest.ts";
import type { SessionEntry } from "../../../store/session/entries.ts";
import { emptySession } from "../../../store/session/load.ts";
import type { LostWork } from "../../../store/session/lost-work.ts";
import { assertSessionExists } from "../../../store/session/tree.ts";
import { Layout } from "../../../store/sqlite/layout.ts";
import { describeStream, sessionStream } from "../../../store/stream/transcript.ts";
import { readText } from "../../config/text-file.ts";
import { lineReader } from "../../render/entries.ts";
import { describeChange, describeTaken, StepExplainer } from "../../render/macrosteps.ts";
import { counted, hangingIndent, oneLine, print, printErr, printJson, utc } from "../output.ts";
import {
  type CommonOptions,
  clusterOf,
  describeStorage,
  homeOf,
  transcriptOf,
} from "../project.ts";
import { whileDown } from "./while-down.ts";

/** A little under the longest string that Node can hold. */
const maxImportBytes = 500 * 1024 * 1024;

export async function log(id: string, options: CommonOptions & { steps?: boolean }): Promise<void> {
  const transcript = await transcriptOf(options);
  await assertSessionExists(transcript, id).catch((error) => {
    if (!hasCode(error, "unknown_session")) throw error;
    throw new LogosError(error.code, `${error.message} A process's output is in \`logos logs\`.`);
  });
  const read = options.steps ? linesWithSteps() : lineReader();
  const entries: SessionEntry[] = [];
  const show = (entry: SessionEntry): void => {
    if (options.json) entries.push(entry);
    else for (const { label, text } of read(entry)) printEntry(entry, label, text);
  };
  await emptySession(id).replay(transcript, { onEntry: show });
  if (options.json) printJson(entries);
}

/** Like `lineReader`, but a step also gives its event, its transitions and its changes to the context. */
function linesWithSteps(): ReturnType<typeof lineReader> {
  const [read, explainer] = [lineReader(), new StepExplainer()];
  let chart: PersistedRootChart | null = null;
  return (entry) => {
    const before = chart;
    if (entry.type === "step") chart = applyPatches(chart, entry.patch) as typeof chart;
    const step = explainer.read(entry, before, chart);
    if (!step) return read(entry);
    const { cause, taken, changes, notes } = step;
    const lines = [
      cause.title,
      ...taken.map(describeTaken),
      ...changes.map(describeChange),
      ...notes,
    ];
    return [{ label: "step", text: lines.join("\n") }, ...read(entry)];
  };
}

function printEntry({ seq, at }: SessionEntry, label: string, text: string): void {
  const time = utc(at).slice(11);
  const margin = `${String(seq).padStart(4)}  ${time}  ${label.padEnd(8)}  `;
  print(margin + hangingIndent(text, margin.length));
}

export async function verifyTranscripts(
  id: string | undefined,
  options: CommonOptions & { repair?: boolean },
): Promise<void> {
  if (options.repair && id !== undefined)
    throw new LogosError("bad_usage", "--repair takes no id, because sessions share their files.");
  const transcript = await transcriptOf(options);
  if (id !== undefined) await assertSessionExists(transcript, id);
  else if (!existsSync(homeOf(options).path) && !(await clusterOf(options)))
    throw new LogosError("bad_usage", `There is nothing to verify: no ${homeOf(options).path}.`);

  if (id === undefined && isBackup(homeOf(options).path))
    await assertRestorable(homeOf(options).path);
  const verdicts = options.repair
    ? await whileDown(homeOf(options), () => repairAll(transcript))
    : await examine(transcript, id === undefined ? undefined : [sessionStream(id)]);
  for (const verdict of options.json ? [] : verdicts) printVerdict(verdict);
  if (options.json) printJson(verdicts);
  const broken = verdicts.filter(({ ok }) => !ok).length;
  const all = counted(verdicts.length, "transcript");
  if (broken > 0) throw new LogosError("bad_transcript", `${broken} of ${all} did not verify.`);
  if (verdicts.length === 0)
    printErr(`warning: There are no transcripts in ${await describeStorage(options)}.`);
  else printErr(`${all} verified.`);
}

function printVerdict(verdict: Verdict): void {
  const name = `${verdict.kind} ${verdict.name}`;
  if (!verdict.ok) {
    print(`FAILED  ${name}: ${verdict.error}\n        ${verdict.advice}`);
    return;
  }
  const { entries, mirrorRebuilt, repaired, warning } = verdict;
  const notes = [counted(entries, "entry", "entries"), mirrorRebuilt && "mirror rebuilt", repaired];
  print(`ok      ${name}: ${notes.filter(Boolean).join(", ")}`);
  if (warning) print(`        ${warning}`);
}

export async function importFile(
  file: string,
  options: CommonOptions & { as?: string; replace?: boolean },
): Promise<void> {
  const refuse = (code: "bad_usage" | "bad_transcript", cause: string): never => {
    throw new LogosError(code, `Cannot import ${file}: ${cause}`);
  };
  if (file.endsWith(".sqlite")) refuse("bad_usage", "it is a table. Import the .jsonl beside it.");
  let text = "";
  try {
    text = readText(file, maxImportBytes);
  } catch (error) {
    refuse("bad_usage", `${messageOf(error)}.`);
  }
  homeOf(options).create();
  // A mirror in a home, or in a copy of one, is one folder below that home.
  const blobFolders = [dirname(dirname(resolve(file))), homeOf(options).path].map(
    (home) => new Layout(home).blobs,
  );
  const { as: name, replace } = options;
  const imported = await importMirror(await transcriptOf(options), text, {
    name,
    replace,
    blobFolders,
  }).catch((error) => {
    throw hasCode(error, "bad_transcript") ? refuse("bad_transcript", error.message) : error;
  });
  if (imported.droppedLines > 0) {
    const dropped = counted(imported.droppedLines, "line");
    printErr(`warning: The file ends in the middle of a commit. Left out: its last ${dropped}.`);
  }
  if (imported.lost) printErr(`warning: ${describeLoss(imported.lost)}`);
  if (options.json) return printJson(imported);
  print(
    `Imported the ${describeStream(imported)}: ${counted(imported.entries, "entry", "entries")}.`,
  );
}

function describeLoss({ tools, subAgents }: LostWork): string {
  const named = (names: string[]): string => oneLine([...new Set(names)].join(", "), 400);
  const did = [
    ...(tools.length > 0 ? [`made ${counted(tools.length, "call")} (${named(tools)})`] : []),
    ...(subAgents.length > 0 ? [`started ${named(subAgents)}`] : []),
  ];
  return (
    `After this mirror ends, the session ${did.join(" and ")}. That has taken effect, and the ` +
    "imported session does not know of it. If you resume or approve its turn, it may do it again."
  );
}
