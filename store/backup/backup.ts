// Takes a backup, for `logos backup`. It holds every stream as it stood at one instant, so no stream
// in it knows of anything that another lacks.
import { existsSync, mkdirSync, rmSync } from "node:fs";
import { dirname, isAbsolute, join, relative } from "node:path";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import { writeManifest } from "../home/backup-manifest.ts";
import { syncFolder } from "../home/folder-sync.ts";
import { addSecretFiles, secretFilesOf } from "../home/secret-files.ts";
import { JetStreamTranscript } from "../jetstream/transcript.ts";
import { filesIn, Layout } from "../sqlite/layout.ts";
import { formatVersion } from "../stream/format.ts";
import { storing } from "../stream/storage-error.ts";
import type { Transcript } from "../stream/transcript.ts";
import { copyCluster } from "./copy-cluster.ts";
import { copyHome } from "./copy-home.ts";

/** How often a cluster's backup is tried, if retention or a removal deletes part of its cut. */
const maxAttempts = 3;

/** Writes a backup into a new or empty folder, and returns the time of its cut. A failure leaves it empty. */
export async function takeBackup(
  transcript: Transcript,
  home: string,
  folder: string,
): Promise<number> {
  assertApart(home, folder);
  if (filesIn(folder).length > 0)
    throw new LogosError(
      "bad_usage",
      `${folder} is not empty. Give each backup a folder of its own.`,
    );
  const to = new Layout(folder);
  for (let attempt = 1; ; attempt += 1) {
    try {
      storing(folder, () => mkdirSync(folder, { recursive: true, mode: 0o700 }));
      writeManifest(folder, { format: formatVersion });
      const takenAt =
        transcript instanceof JetStreamTranscript
          ? await copyCluster(transcript, folder)
          : await copyHome(new Layout(home), to);
      addSecretFiles(folder, secretFilesOf(home));
      for (const each of [...to.folders(), dirname(folder)]) storing(each, () => syncFolder(each));
      writeManifest(folder, { format: formatVersion, takenAt });
      return takenAt;
    } catch (error) {
      if (existsSync(folder))
        for (const name of filesIn(folder))
          rmSync(join(folder, name), { recursive: true, force: true });
      if (!hasCode(error, "conflict") || attempt === maxAttempts) throw error;
    }
  }
}

export function assertApart(home: string, folder: string): void {
  const isIn = (outer: string, inner: string): boolean =>
    !/^\.\.($|[\\/])/.test(relative(outer, inner)) && !isAbsolute(relative(outer, inner));
  if (!isIn(home, folder) && !isIn(folder, home)) return;
  throw new LogosError(
    "bad_usage",
    `A backup must be kept apart from the home, ${home}, and ${folder} is not.`,
  );
}
