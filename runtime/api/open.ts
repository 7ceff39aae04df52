import { dirname, join, resolve } from "node:path";
import { LogosError } from "../../protocol/errors.ts";
import { isObject } from "../../protocol/json.ts";
import { takeNotices } from "../../store/home/notices.ts";
import { defaultHome, Home } from "../../supervision/local/home.ts";
import { Client } from "../client/client.ts";
import { canonicalPath } from "../config/paths.ts";
import type { Config, Settings } from "../config/schema.ts";
import { settingsDigest } from "../specs/child.ts";
import { checkMethodOptions, createHandle } from "./facade.ts";
import type { Logos } from "./types.ts";

type StartConfig = string | (Config & { home?: string });

export async function startSystem(config: StartConfig): Promise<Logos> {
  const { home, settings } = await resolveConfig(config);
  const client = await Client.open({ home, settings, hold: "program" });
  if (client.joined.digest !== settingsDigest(settings())) {
    await client.close();
    const advice = 'Stop it with `logos down`, use connect(), or choose another "home".';
    const message = `Logos is already running on ${home.path} with another config. ${advice}`;
    throw new LogosError("already_running", message);
  }
  for (const warning of [...takeNotices(home.path), ...client.joined.warnings])
    process.emitWarning(warning, "LogosWarning");
  return createHandle(client);
}

export async function connectToSystem(options: unknown): Promise<Logos> {
  const { home = defaultHome } = checkMethodOptions(options as { home?: string }, "connect", [
    "home",
  ]);
  return createHandle(await Client.open({ home: homeAt(home), hold: "none" }));
}

async function resolveConfig(
  config: StartConfig,
): Promise<{ home: Home; settings: () => Settings }> {
  if (typeof config === "string") {
    const { latestConfig, readConfig } = await import("../config/file.ts");
    const file = resolve(config);
    return {
      home: homeAt(join(dirname(file), defaultHome)),
      settings: latestConfig(file, readConfig(file)),
    };
  }
  if (!isObject(config)) throw new LogosError("bad_usage", "start() takes a config, or its path.");
  const { checkConfig } = await import("../config/schema.ts");
  const { home = defaultHome, ...rest } = config;
  const settings = checkConfig(rest, { folder: process.cwd() });
  return { home: homeAt(home), settings: () => settings };
}

function homeAt(path: unknown): Home {
  if (typeof path === "string" && path) return new Home(canonicalPath(path));
  throw new LogosError("bad_usage", '"home" must be the path of a folder.');
}
