// Reads a config file into `Settings`, for the commands and for `open`. `readConfig` parses the
// JSON, translates other programs' formats, and gives each validation error its line and column.
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { findNodeAtLocation, getNodeValue } from "jsonc-parser";
import { LogosError } from "../../protocol/errors.ts";
import { readJsonFile } from "./json-file.ts";
import { translateConfig } from "./mcp/foreign-formats.ts";
import { canonicalPath } from "./paths.ts";
import { checkConfig, checkServerConfig, type Settings } from "./schema.ts";
import { defaultDrainMs } from "./server.ts";

export function readConfig(file: string): Settings {
  const { config, origin, locate, ignoredKeys } = parseConfig(file);
  const settings = checkConfig(config, origin, locate);
  for (const [name, keys] of ignoredKeys) {
    const server = settings.plugins[name];
    if (keys.length > 0 && server && "mcp" in server)
      server.mcp.ignoredKeys = [...new Set([...(server.mcp.ignoredKeys ?? []), ...keys])];
  }
  return settings;
}

export function readServerConfig(
  file: string,
  { withWebhooks = true } = {},
): ReturnType<typeof checkServerConfig> {
  const { config, origin, locate } = parseConfig(file);
  // A command that serves no webhooks must not need their secrets.
  const wanted = withWebhooks ? config : { ...(config as object), webhooks: undefined };
  return checkServerConfig(wanted, origin, locate);
}

/**
 * Returns the server's `drainMs`, or undefined if a valid config has nothing to serve. Unlike
 * `readServerConfig`, it needs none of the server's secrets.
 */
export function readServingDrainMs(file: string): number | undefined {
  const config = parseConfig(file).config as { server?: { drainMs?: number }; webhooks?: object };
  return (config.server ?? config.webhooks) && (config.server?.drainMs ?? defaultDrainMs);
}

function parseConfig(file: string) {
  if (!existsSync(file)) {
    const advice = "Run `logos init` to make one, or name another with --config.";
    throw new LogosError("bad_config", `There is no config at ${file}. ${advice}`);
  }
  const { root, at } = readJsonFile(file, "bad_config");
  const { config, source, ignoredKeys = [], ...origin } = translateConfig(getNodeValue(root), file);
  const locate = (path: PropertyKey[]): string => {
    const node = findNodeAtLocation(root, source(path) as string[]);
    const keyed = node?.parent?.type === "property" ? node.parent : node;
    return keyed ? at(keyed.offset) : locate(path.slice(0, -1));
  };
  // Use the real path, so that the same config gives the same settings however it was reached.
  const folder = canonicalPath(origin.folder);
  const envFiles = [...new Set([folder, canonicalPath(dirname(file))])].map((each) =>
    join(each, ".env"),
  );
  return { config, origin: { ...origin, folder, envFiles }, locate, ignoredKeys };
}

/**
 * Returns a function that reads the config again, for starting a supervisor long after `first` was
 * read. Stale settings would be taken for an edit, and would unmount what has been added since.
 */
export function latestConfig(file: string, first: Settings): (() => Settings) & { file: string } {
  let latest = first;
  const read = (): Settings => {
    try {
      latest = readConfig(file);
    } catch {
      // A config that is being edited must not keep a killed supervisor from being replaced.
    }
    return latest;
  };
  return Object.assign(read, { file });
}
