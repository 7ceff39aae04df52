import { resolve } from "node:path";
import { LogosError } from "../../../protocol/errors.ts";
import { migrateToCluster } from "../../../store/admin/migrate-to-cluster.ts";
import { describeStream } from "../../../store/stream/transcript.ts";
import { readConfig } from "../../config/file.ts";
import { counted, print, printErr, printJson } from "../output.ts";
import { type CommonOptions, homeOf, transcriptOf } from "../project.ts";
import { whileDown } from "./while-down.ts";

export async function move(options: CommonOptions): Promise<void> {
  const { cluster } = readConfig(resolve(options.config));
  if (!cluster) throw new LogosError("bad_config", 'The config has no "cluster" to move into.');
  const home = homeOf(options);
  const moved = await whileDown(home, async () =>
    migrateToCluster(home.path, await transcriptOf(options, { moving: true })),
  );
  if (options.json) return printJson(moved);
  for (const stream of moved.streams)
    print(`${describeStream(stream)}: ${counted(stream.entries, "entry", "entries")}`);
  if (moved.streams.length === 0) return printErr(`${home.path} has no transcripts to move.`);
  const count = counted(moved.streams.length, "transcript");
  printErr(`Moved ${count} into "${cluster.name}". The old files are in ${moved.keptIn}.`);
}
