// Finds a project's home, settings and transcript from the options that every command takes.
// Commands that only read data must work while the config is broken, so the config is read only
// when it is needed.
import { existsSync, readFileSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { hasCode, messageOf } from "../../protocol/errors.ts";
import type { ClusterSettings } from "../../protocol/nats/settings.ts";
import { isBackup } from "../../store/home/backup-manifest.ts";
import { takeNotices } from "../../store/home/notices.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import { lastErasure } from "../../store/system/removals.ts";
import { defaultHome, Home } from "../../supervision/local/home.ts";
import { attempt } from "../../supervision/os/attempt.ts";
import { openTranscript } from "../client/storage.ts";
import { canonicalPath } from "../config/paths.ts";
import type { Settings } from "../config/schema.ts";
import type { Project } from "../inspector/project.ts";
import { printErr } from "./output.ts";

/** The options that every command takes. */
export interface CommonOptions {
  config: string;
  home?: string;
  json?: boolean;
}

/** Returns the home without reading the config. */
export function homeOf({ config, home }: CommonOptions): Home {
  return new Home(canonicalPath(home ?? join(dirname(resolve(config)), defaultHome)));
}

/**
 * Warns if there is neither a config nor a home. "Nothing is running" alone would hide that this is
 * the wrong folder.
 */
export function warnIfElsewhere(options: CommonOptions): void {
  if (options.home || existsSync(options.config) || existsSync(homeOf(options).path)) return;
  const advice = "Run this in the project's folder, or name its config with --config.";
  printErr(`warning: There is no ${resolve(options.config)}. ${advice}`);
}

/**
 * Returns the running system's cluster, or else the config's. If the config is broken, returns the
 * home's last one.
 */
export async function clusterOf(options: CommonOptions): Promise<ClusterSettings | undefined> {
  const home = homeOf(options);
  // A cluster's backup has the form of a single machine's home.
  if (isBackup(home.path)) return undefined;
  const file = resolve(options.config);
  const text = home.liveRecord()
    ? undefined
    : attempt(() => statSync(file).isFile() && readFileSync(file));
  if (!text) return home.cluster();
  // Skip the slow validation of a config that does not mention a cluster.
  if (!/"cluster"/.test(text.toString().replaceAll("\0", ""))) return undefined;
  const { readConfig } = await import("../config/file.ts");
  try {
    return readConfig(file).cluster;
  } catch (error) {
    if (!home.cluster()) throw error;
    return home.cluster();
  }
}

/** Returns where the transcripts are, for a message. */
export async function describeStorage(options: CommonOptions): Promise<string> {
  const cluster = await clusterOf(options);
  return cluster ? `the cluster "${cluster.name}"` : homeOf(options).path;
}

let opened: Promise<Transcript> | undefined;

/** Returns the command's one transcript, which `closeTranscript` closes when the command ends. */
export function transcriptOf(
  options: CommonOptions,
  { moving = false, erasing = false } = {},
): Promise<Transcript> {
  opened ??= clusterOf(options).then(async (cluster) => {
    const home = homeOf(options).path;
    printNotices(options);
    if (cluster && !moving)
      await (await import("../../store/admin/migrate-to-cluster.ts")).assertMigrated(home);
    const transcript = openTranscript({ home, cluster });
    if (!cluster && !erasing) await finishKilledErasure(homeOf(options), transcript);
    return transcript;
  });
  return opened;
}

/** Finishes an erasure that a kill interrupted, unless Logos is running and so will finish it. */
async function finishKilledErasure(home: Home, transcript: Transcript): Promise<void> {
  // A damaged stream of removals must not stop the commands that report and repair it.
  const erasure = await lastErasure(transcript).catch(() => undefined);
  if (!erasure?.unfinished) return;
  const { withStoppedHome } = await import("../../supervision/forgetting/stopped-home.ts");
  const { finishErasure } = await import("../../supervision/forgetting/erasure.ts");
  await withStoppedHome(home, transcript, finishErasure).catch((error) =>
    printErr(`warning: An erasure is unfinished. ${messageOf(error)}`),
  );
}

/** The home that this command has used, if it has used one. */
let usedHome: string | undefined;

/** Prints what the store has repaired since a command last did so. */
export function printNotices(options?: CommonOptions): void {
  if (options) usedHome = homeOf(options).path;
  for (const notice of usedHome ? takeNotices(usedHome) : []) printErr(`warning: ${notice}`);
}

export async function closeTranscript(): Promise<void> {
  printNotices();
  await (await opened?.catch(() => {}))?.close();
}

/** Returns what the visualizer is opened on. */
export async function projectOf(options: CommonOptions): Promise<Project> {
  return {
    home: homeOf(options),
    transcript: await transcriptOf(options),
    hasConfig: () => existsSync(options.config),
    settings: () => settingsOf(options),
  };
}

/** Returns undefined if the config is unusable but there is a running system to join. */
export async function settingsOf(options: CommonOptions): Promise<(() => Settings) | undefined> {
  const { latestConfig, readConfig } = await import("../config/file.ts");
  const file = resolve(options.config);
  try {
    return latestConfig(file, readConfig(file));
  } catch (error) {
    if (!hasCode(error, "bad_config") || !homeOf(options).liveRecord()) throw error;
    if (existsSync(file))
      printErr(`warning: ${error.message} The running system is used as it is.`);
    return undefined;
  }
}
