// Makes a home from a backup, for `logos restore`. The backup knows nothing of what was done after
// it. Each session therefore gets a new unique id, so that no call id is used twice, and any work
// that it had ahead is put on hold.

import {
  chmodSync,
  closeSync,
  copyFileSync,
  existsSync,
  fsyncSync,
  mkdirSync,
  openSync,
  renameSync,
  statSync,
} from "node:fs";
import { basename, join } from "node:path";
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { readManifest, removeManifest, writeManifest } from "../home/backup-manifest.ts";
import { syncFolder } from "../home/folder-sync.ts";
import { addSecretFiles, secretFilesOf } from "../home/secret-files.ts";
import { PluginState } from "../plugin/state.ts";
import type { SessionBody } from "../session/entries.ts";
import { loadSession } from "../session/load.ts";
import { finishRemoval } from "../session/remove.ts";
import type { SessionState } from "../session/state.ts";
import { summaryOf } from "../session/summary.ts";
import { filesIn, Layout } from "../sqlite/layout.ts";
import { damagedFiles } from "../sqlite/table-files.ts";
import { SqliteTranscript } from "../sqlite/transcript.ts";
import { formatVersion, isDamage, UnknownFormat } from "../stream/format.ts";
import { storing } from "../stream/storage-error.ts";
import { listAllStreams, type Stream, type Transcript } from "../stream/transcript.ts";
import { StreamWriter } from "../stream/writer.ts";
import { type ScheduleBody, ScheduleState, scheduleStream } from "../system/schedules.ts";
import { SnapshotWriter } from "../system/snapshot-writer.ts";

/** Sessions that are restored at once share their commits. */
const streamsAtOnce = 64;

export interface Restored {
  takenAt: number;
  sessions: number;
  /** The sessions that wait for `resume` or `cancel`. */
  held: string[];
  /** The outward calls that were open or awaited approval. Each may have been made since. */
  calls: { session: string; tool: string; args: Json; key: string }[];
  /** What is damaged in the backup, and what plugins will do by themselves when they start. */
  warnings: string[];
  /** Where the home's earlier data are now, if it had any. */
  keptIn?: string;
}

/** Throws unless the folder holds a whole backup that this version can read. Returns its time. */
export async function assertRestorable(folder: string): Promise<number> {
  if (!existsSync(folder)) throw new LogosError("bad_usage", `There is no ${folder}.`);
  const manifest = readManifest(folder);
  if (!manifest)
    throw new LogosError("bad_usage", `${folder} is not a backup that \`logos backup\` made.`);
  if (manifest.format > formatVersion) throw new UnknownFormat(folder, manifest.format);
  const refuse = (why: string): never => {
    throw new LogosError("bad_transcript", `The backup in ${folder} cannot be restored: ${why}`);
  };
  for (const [path, size] of Object.entries(manifest.files ?? {})) {
    const found = statSync(join(folder, path), { throwIfNoEntry: false })?.size;
    if (found !== size)
      refuse(
        found === undefined
          ? `${path} is missing.`
          : `${path} has ${found} bytes, and had ${size}.`,
      );
  }
  for (const { error } of await damagedFiles(new Layout(folder))) refuse(error);
  return manifest.takenAt ?? refuse("it was never finished.");
}

/**
 * The backup must have passed `assertRestorable`, and the caller must own the home's lock. A restore
 * that is killed leaves the home closed until the next.
 */
export async function restoreBackup(folder: string, home: string): Promise<Restored> {
  const takenAt = readManifest(folder)?.takenAt ?? 0;
  writeManifest(home, { format: formatVersion });
  const [from, to] = [new Layout(folder), new Layout(home)];
  const keptIn = setDataAside(to);
  for (const source of from.folders().filter(existsSync))
    copyFolder(source, join(home, basename(source)));
  addSecretFiles(home, secretFilesOf(folder));

  const restored: Restored = { takenAt, sessions: 0, held: [], calls: [], warnings: [], keptIn };
  const transcript = new SqliteTranscript(home, "synced", { mayWriteBackup: true });
  const restore = async (stream: Stream): Promise<void> => {
    if (stream.kind === "session") {
      const { held, calls } = await renewSession(transcript, stream);
      restored.sessions += 1;
      if (!held) return;
      restored.held.push(stream.name);
      for (const call of [...calls.open.values(), ...calls.gates.deferred.values()]) {
        if (!("route" in call) || call.route.effect !== "outward") continue;
        restored.calls.push({
          session: stream.name,
          tool: call.name,
          args: call.args,
          key: call.call,
        });
      }
      return;
    }
    if (stream.kind === scheduleStream.kind && stream.name === scheduleStream.name)
      restored.warnings.push(...(await pauseSchedules(transcript)));
    // A claim writes the stream's mirror and its mark.
    await (await transcript.claim(stream)).close();
    if (stream.kind === "plugin")
      restored.warnings.push(...(await ownWorkOf(transcript, stream.name)));
  };
  try {
    // A removal knows its sessions by their unique ids, so it must end before they get new ones.
    await finishRemoval(transcript);
    for (const streams = await listAllStreams(transcript); streams.length > 0; ) {
      const results = await Promise.allSettled(streams.splice(-streamsAtOnce).map(restore));
      for (const result of results.filter((each) => each.status === "rejected")) {
        if (!isDamage(result.reason)) throw result.reason;
        restored.warnings.push(messageOf(result.reason));
      }
    }
  } finally {
    await transcript.close();
  }
  removeManifest(home);
  restored.held.sort();
  return restored;
}

async function renewSession(transcript: Transcript, stream: Stream): Promise<SessionState> {
  const mark = { type: "imported", id: uniqueId(), restored: true } as const;
  const state = await loadSession(transcript, stream.name).catch(async (error) => {
    // A damaged session is marked too, or it would go on by itself once it had been mended.
    const unchecked = isDamage(error) ? await transcript.claim(stream) : undefined;
    await unchecked?.append([mark]).finally(() => unchecked.close());
    throw error;
  });
  const writer = new StreamWriter<SessionState, SessionBody>(
    state,
    await transcript.claim(stream),
    {
      summarise: () => summaryOf(state),
    },
  );
  await writer.commit((batch) => batch.add(mark)).finally(() => writer.close());
  return state;
}

async function pauseSchedules(transcript: Transcript): Promise<string[]> {
  const stream = new SnapshotWriter<ScheduleState, ScheduleBody>(
    transcript,
    () => new ScheduleState(),
  );
  const count = await stream
    .use((writer) =>
      writer.commit((batch) => batch.add({ type: "restored" }) && writer.state.schedules.size),
    )
    .finally(() => stream.close());
  return count > 0
    ? ["The schedules and reminders are paused. Resume them with `logos schedules resume --all`."]
    : [];
}

/** Describes what a plugin will do at its next start. A plugin has no turn that could be put on hold. */
async function ownWorkOf(transcript: Transcript, name: string): Promise<string[]> {
  const { unsettled, states } = await new PluginState(name).replay(transcript);
  const isDue = (scope: string): boolean => (states.summary(scope)?.[1] ?? Infinity) <= Date.now();
  const work = [
    ...(unsettled.size > 0 ? ["roll back the reversible calls that it was running"] : []),
    ...([...states.keys()].some(isDue) ? ["run its machine's overdue timers and actors"] : []),
  ];
  return work.length > 0
    ? [`When the plugin "${name}" starts, it will ${work.join(", and ")}.`]
    : [];
}

function setDataAside(layout: Layout): string | undefined {
  const present = layout.folders().filter(existsSync);
  if (present.length === 0) return undefined;
  const keptIn = join(layout.home, "replaced", new Date().toISOString().replace(/\D/g, ""));
  storing(keptIn, () => {
    mkdirSync(keptIn, { recursive: true, mode: 0o700 });
    for (const folder of present) renameSync(folder, join(keptIn, basename(folder)));
  });
  return keptIn;
}

function copyFolder(source: string, target: string): void {
  storing(target, () => {
    mkdirSync(target, { mode: 0o700 });
    for (const name of filesIn(source).filter(
      (each) => each !== "pending" && !each.endsWith("-shm"),
    )) {
      writeCopy(join(source, name), join(target, name));
    }
    syncFolder(target);
  });
}

/** Copies a file so that it can be written, even if the backup was made read-only. */
function writeCopy(source: string, target: string): void {
  copyFileSync(source, target);
  chmodSync(target, 0o600);
  const fd = openSync(target, "r+");
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}
