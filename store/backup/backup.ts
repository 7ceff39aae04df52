// Takes a backup, for `logos backup`. It holds every stream as it stood at one instant, so no stream
// in it knows of anything that another lacks.
import { existsSync, mkdirSync, rmSync, statSync } from "node:fs";
import { basename, dirname, isAbsolute, join, relative } from "node:path";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import { writeManifest } from "../home/backup-manifest.ts";
import { syncFolder } from "../home/folder-sync.ts";
import { addSecretFiles, secretFilesOf } from "../home/secret-files.ts";
import { JetStreamTranscript } from "../jetstream/transcript.ts";
import { filesIn, Layout } from "../sqlite/layout.ts";
import { SqliteTranscript } from "../sqlite/transcript.ts";
import { formatVersion, isDamage } from "../stream/format.ts";
import { storing } from "../stream/storage-error.ts";
import { sessionStream, type Transcript } from "../stream/transcript.ts";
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
  if (transcript instanceof SqliteTranscript) await assertNothingLost(transcript);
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
      writeManifest(folder, { format: formatVersion, takenAt, files: sizesIn(to) });
      return takenAt;
    } catch (error) {
      if (existsSync(folder))
        for (const name of filesIn(folder))
          rmSync(join(folder, name), { recursive: true, force: true });
      if (!hasCode(error, "conflict") || attempt === maxAttempts) throw error;
    }
  }
}

/**
 * Throws if a table is lost or has gone back in time. A backup has no mirrors or marks, so it would
 * pass for whole. Each read here also recovers whatever the stream's mirror can give back.
 */
async function assertNothingLost(transcript: SqliteTranscript): Promise<void> {
  const streams = (await transcript.index.outdated()).map(sessionStream);
  for (const kind of ["plugin", "assembly"] as const)
    for (const name of await transcript.list(kind)) streams.push({ kind, name });
  for (const stream of streams) {
    await transcript.has(stream).catch((cause) => {
      if (!isDamage(cause)) throw cause;
      throw new LogosError(
        "bad_transcript",
        `No backup was taken, since it would not be whole. ${cause.message}`,
        { cause },
      );
    });
  }
}

/** Returns the size of each table and blob, by its path within the backup. */
function sizesIn(backup: Layout): Record<string, number> {
  const paths = backup.folders().flatMap((folder) =>
    filesIn(folder)
      .filter((name) => /\.sqlite$|^[0-9a-f]{64}$/.test(name))
      .map((name) => `${basename(folder)}/${name}`),
  );
  return Object.fromEntries(paths.map((path) => [path, statSync(join(backup.home, path)).size]));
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
