import { existsSync } from "node:fs";
import { LogosError } from "../../../protocol/errors.ts";
import { takeBackup } from "../../../store/backup/backup.ts";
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
  await assertRestorable(folder, home.path);
  const restored = await whileDown(home, () => restoreBackup(folder, home.path));
  const { takenAt, sessions, held, warnings, keptIn } = restored;
  for (const warning of warnings) printErr(`warning: ${warning}`);
  if (options.json) return printJson(restored);
  printErr(`Restored ${counted(sessions, "session")}, as of ${utc(takenAt)} UTC.`);
  if (keptIn) printErr(`The home's earlier data are in ${keptIn}. Delete them once you are sure.`);
  if (held.length > 0) {
    printErr(
      `On hold, because they may have gone on after the backup: ${oneLine(held.join(", "), 400)}`,
    );
    printErr("Check what each did, and then run `logos resume ID` or `logos cancel ID`.");
  }
  if (await clusterOf(options))
    printErr('Now give the config\'s "cluster" a new "name", and run `logos move` to fill it.');
}
