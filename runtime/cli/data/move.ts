import { resolve } from "node:path";
import { LogosError } from "../../../protocol/errors.ts";
import { migrateToCluster } from "../../../store/admin/migrate-to-cluster.ts";
import { describeStream } from "../../../store/stream/transcript.ts";
import { stopOrphans } from "../../../supervision/shut-down.ts";
import { readConfig } from "../../config/file.ts";
import { counted, print, printErr, printJson } from "../output.ts";
import { type CommonOptions, homeOf, transcriptOf } from "../project.ts";

export async function move(options: CommonOptions): Promise<void> {
  const { cluster } = readConfig(resolve(options.config));
  if (!cluster) throw new LogosError("bad_config", 'The config has no "cluster" to move into.');
  const home = homeOf(options);
  // Keep the home's lock to the end, so that nothing starts here meanwhile.
  const lock = home.liveRecord() ? undefined : await stopOrphans(home);
  if (!lock) {
    const message = `Logos is running on ${home.path}. Stop it first, with \`logos down\`.`;
    throw new LogosError("already_running", message);
  }
  home.removeRecord();
  const moved = await migrateToCluster(
    home.path,
    await transcriptOf(options, { moving: true }),
  ).finally(lock.release);
  if (options.json) return printJson(moved);
  for (const stream of moved.streams)
    print(`${describeStream(stream)}: ${counted(stream.entries, "entry", "entries")}`);
  if (moved.streams.length === 0) return printErr(`${home.path} has no transcripts to move.`);
  const count = counted(moved.streams.length, "transcript");
  printErr(`Moved ${count} into "${cluster.name}". The old files are in ${moved.keptIn}.`);
}
