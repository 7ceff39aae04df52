import { existsSync, readFileSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { hasCode } from "../../protocol/errors.ts";
import type { ClusterSettings } from "../../protocol/nats/settings.ts";
import { takeNotices } from "../../store/home/notices.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import { defaultHome, Home } from "../../supervision/local/home.ts";
import { attempt } from "../../supervision/os/attempt.ts";
import { openTranscript } from "../client/storage.ts";
import { canonicalPath } from "../config/paths.ts";
import type { Settings } from "../config/schema.ts";
import { printErr } from "./output.ts";

/** The options that every command takes. */
export interface CommonOptions {
  config: string;
  home?: string;
  json?: boolean;
}

/** The config is not read, so commands that only need the data work while it is broken. */
export function homeOf({ config, home }: CommonOptions): Home {
  return new Home(canonicalPath(home ?? join(dirname(resolve(config)), defaultHome)));
}

/** With neither a config nor a home, "nothing is running" would hide that this is the wrong folder. */
export function warnIfElsewhere(options: CommonOptions): void {
  if (options.home || existsSync(options.config) || existsSync(homeOf(options).path)) return;
  const advice = "Run this in the project's folder, or name its config with --config.";
  printErr(`warning: There is no ${resolve(options.config)}. ${advice}`);
}

/** That of the running system, or else the config's. If the config is broken, the home's last. */
export async function clusterOf(options: CommonOptions): Promise<ClusterSettings | undefined> {
  const home = homeOf(options);
  const file = resolve(options.config);
  const text = home.liveRecord()
    ? undefined
    : attempt(() => statSync(file).isFile() && readFileSync(file));
  if (!text) return home.cluster();
  // Most configs are spared the time that it takes to check one.
  if (!/"cluster"/.test(text.toString().replaceAll("\0", ""))) return undefined;
  const { readConfig } = await import("../config/file.ts");
  try {
    return readConfig(file).cluster;
  } catch (error) {
    if (!home.cluster()) throw error;
    return home.cluster();
  }
}

/** Where the transcripts are, for a message. */
export async function describeStorage(options: CommonOptions): Promise<string> {
  const cluster = await clusterOf(options);
  return cluster ? `the cluster "${cluster.name}"` : homeOf(options).path;
}

let opened: Promise<Transcript> | undefined;

/** A command has one, which is closed when the command ends. */
export function transcriptOf(options: CommonOptions, { moving = false } = {}): Promise<Transcript> {
  opened ??= clusterOf(options).then(async (cluster) => {
    const home = homeOf(options).path;
    printNotices(options);
    if (cluster && !moving)
      await (await import("../../store/admin/migrate-to-cluster.ts")).assertMigrated(home);
    return openTranscript({ home, cluster });
  });
  return opened;
}

/** The home that this command has used, if it has used one. */
let usedHome: string | undefined;

/** Says what the store has repaired since a command last did. */
export function printNotices(options?: CommonOptions): void {
  if (options) usedHome = homeOf(options).path;
  for (const notice of usedHome ? takeNotices(usedHome) : []) printErr(`warning: ${notice}`);
}

export async function closeTranscript(): Promise<void> {
  printNotices();
  await (await opened?.catch(() => {}))?.close();
}

/** Undefined if the config cannot be used but a system is running, which needs none to be joined. */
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
