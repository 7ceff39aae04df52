// Moves a home's SQLite streams into a cluster's transcript, for `logos move`.
import { existsSync, mkdirSync, renameSync } from "node:fs";
import { basename, join } from "node:path";
import { LogosError } from "../../protocol/errors.ts";
import { SqliteTranscript } from "../sqlite/transcript.ts";
import { storing } from "../stream/storage-error.ts";
import {
  describeStream,
  type Entry,
  type Identity,
  listAllStreams,
  type Stream,
  type Transcript,
} from "../stream/transcript.ts";
import { emptyStateFor } from "./verify.ts";

export type MigrationResult = { streams: (Stream & { entries: number })[]; keptIn: string };

/** Lists the streams to move. Event streams stay, since they describe one machine's processes. */
async function movable(from: Transcript): Promise<Stream[]> {
  return (await listAllStreams(from)).filter(({ kind }) => kind !== "event");
}

/**
 * Throws if a home still has streams of its own. A cluster would ignore them, and their effects
 * could be repeated.
 */
export async function assertMigrated(home: string): Promise<void> {
  if ((await movable(new SqliteTranscript(home))).length === 0) return;
  const advice = "Move them into the cluster with `logos move`, or choose another --home.";
  throw new LogosError("bad_config", `${home} has transcripts of its own. ${advice}`);
}

/**
 * Copies a stopped home's streams, with their ids and attachments, and then sets the originals
 * aside. Nothing is copied if any stream conflicts, and a migration that is cut short can be run
 * again.
 */
export async function migrateToCluster(home: string, to: Transcript): Promise<MigrationResult> {
  const from = new SqliteTranscript(home);
  const streams: MigrationResult["streams"] = [];
  const toCopy: Stream[] = [];
  for (const stream of await movable(from)) {
    const { position: entries } = await emptyStateFor(stream).replay(from);
    if (entries === 0) continue;
    streams.push({ ...stream, entries });
    const existing = await to.last(stream);
    if (!existing) toCopy.push(stream);
    else if (existing.seq < entries || (await idOf(to, stream)) !== (await idOf(from, stream))) {
      const advice = 'Choose another "name" for it, or bring single sessions with `logos import`.';
      const message = `The cluster already has another ${describeStream(stream)}, so nothing was moved.`;
      throw new LogosError("conflict", `${message} ${advice}`);
    }
  }
  for (const stream of toCopy) {
    const entries: Entry[] = [];
    for await (const page of from.read(stream)) entries.push(...page);
    await to.restore(stream, entries, { attach: await from.attachments(stream) });
  }
  const keptIn = join(home, "moved", new Date().toISOString().replace(/\D/g, ""));
  await from.close();
  for (const folder of from.layout.folders().filter(existsSync)) {
    storing(folder, () => {
      mkdirSync(keptIn, { recursive: true });
      renameSync(folder, join(keptIn, basename(folder)));
    });
  }
  return { streams, keptIn };
}

async function idOf(transcript: Transcript, stream: Stream): Promise<string | undefined> {
  for await (const [header] of transcript.read(stream)) return (header as Entry<Identity>).id;
  return undefined;
}
