import { existsSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import { SqliteTranscript } from "../../store/sqlite.ts";
import type { Transcript } from "../../store/transcript.ts";
import { defaultHome, Home } from "../../supervision/home.ts";
import type { Settings } from "../config/schema.ts";
import { tell } from "./output.ts";

/** The options that every command takes. */
export interface CommonOptions {
  config: string;
  home?: string;
  json?: boolean;
}

/** The config is not read, so commands that only need the data work while it is broken. */
export function homeOf({ config, home }: CommonOptions): Home {
  return new Home(resolve(home ?? join(dirname(resolve(config)), defaultHome)));
}

export function transcriptOf(options: CommonOptions): Transcript {
  return new SqliteTranscript(homeOf(options).path);
}

/** What is not a number is left for the check of the options to refuse. */
export function numberOf(flag: string | undefined): number | undefined {
  return flag === undefined ? undefined : Number(flag.trim() || Number.NaN);
}

export function portOf({ port }: { port?: string }): number | undefined {
  if (port === undefined) return undefined;
  if (/^\d{1,5}$/.test(port) && Number(port) <= 65_535) return Number(port);
  throw new LogosError("bad_usage", "--port takes a number up to 65535.");
}

/** Undefined if the config cannot be used but a system is running, which needs none to be joined. */
export async function settingsOf(options: CommonOptions): Promise<(() => Settings) | undefined> {
  const { latestConfig, readConfig } = await import("../config/file.ts");
  const file = resolve(options.config);
  try {
    return latestConfig(file, readConfig(file));
  } catch (error) {
    if (!hasCode(error, "bad_config") || !homeOf(options).liveRecord()) throw error;
    if (existsSync(file)) tell(`warning: ${error.message} The running system is used as it is.`);
    return undefined;
  }
}
