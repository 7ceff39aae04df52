import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { LogosError } from "../../../protocol/errors.ts";
import { assertApart, takeBackup } from "../../../store/backup/backup.ts";
import { assertRestorable, restoreBackup } from "../../../store/backup/restore.ts";
import { SqliteTranscript } from "../../../store/sqlite/transcript.ts";
import { canonicalPath } from "../../config/paths.ts";
import { counted, oneLine, printErr, printJson, utc } from "../output.ts";
import { type CommonOptions, clusterOf, homeOf, transcriptOf } from "../project.ts";
import { whileDown } from "./while-down.ts";

export async function backup(given: string, options: CommonOptions): Promise<void> {
  const [folder, home] = [canonicalPath(given), homeOf(options).path];
  if (!existsSync(home) && !(await clusterOf(options)))
    throw new LogosError("bad_usage", `There is nothing to back up: no ${home}.`);
  const transcript = await transcriptOf(options);
  // The first release writes each session's own file, of which no one cut can be taken.
  if (
    transcript instanceof SqliteTranscript &&
    homeOf(options).isInUse() &&
    (await transcript.isInFormat1())
  )
    throw new LogosError(
      "already_running",
      `An earlier version of Logos is running on ${home}. Stop it first.`,
    );
  const takenAt = await takeBackup(transcript, home, folder);
  if (options.json) return printJson({ folder, takenAt });
  printErr(`Backed up to ${folder}, as of ${utc(takenAt)} UTC.`);
}

export async function restore(given: string, options: CommonOptions): Promise<void> {
  const [folder, home] = [canonicalPath(given), homeOf(options)];
  if (!options.home && !existsSync(options.config) && !existsSync(home.path)) {
    const advice = "Run this in the project's folder, or say where to restore with --home.";
    throw new LogosError("bad_usage", `There is no ${resolve(options.config)}. ${advice}`);
  }
  assertApart(home.path, folder);
  await assertRestorable(folder);
  const restored = await whileDown(home, () => restoreBackup(folder, home.path));
  const { takenAt, sessions, held, calls, warnings, keptIn } = restored;
  for (const warning of warnings) printErr(`warning: ${warning}`);
  if (options.json) return printJson(restored);
  printErr(`Restored ${counted(sessions, "session")} to ${home.path}, as of ${utc(takenAt)} UTC.`);
  if (keptIn) printErr(`The home's earlier data are in ${keptIn}. Delete them once you are sure.`);
  if (held.length > 0) {
    printErr(
      `On hold, because they may have gone on after the backup: ${oneLine(held.join(", "), 400)}`,
    );
    for (const { session, tool, args } of calls)
      printErr(`  ${session} may have made: ${tool} ${oneLine(JSON.stringify(args), 200)}`);
    printErr("Their logs end at the backup, so check the systems that their tools act on.");
    printErr("Then run `logos resume ID` to go on from the backup, or `logos cancel ID`.");
  }
  if (await clusterOf(options))
    printErr('Now give the config\'s "cluster" a new "name", and run `logos move` to fill it.');
}
