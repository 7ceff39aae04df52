import { basename, dirname } from "node:path";
import { isObject } from "../../protocol/json.ts";
import { suggestName } from "../../protocol/text/suggest-name.ts";
import { mcpServerFields, protectiveKeysIn, serverName } from "./mcp-servers.ts";
import { configKeys } from "./schema.ts";
import type { KeyPath } from "./validate.ts";
import type { ConfigOrigin } from "./variables.ts";

/** A config as Logos reads it, with the way back to where each key was in the file. */
export type TranslatedConfig = ConfigOrigin & {
  config: unknown;
  source(path: KeyPath): KeyPath;
  /** For each server, the keys that were left out and that its owner is to be warned of. */
  ignoredKeys?: Map<string, string[]>;
};

/**
 * Reads the MCP files of other programs as they are. Those hold settings of their own, which change
 * with every release, so what is unknown is left out, unless it looks like one of our keys mistyped.
 */
export function translateConfig(config: unknown, file: string): TranslatedConfig {
  const beside = dirname(file);
  // Those editors run a project's servers in the project.
  const folder = /^\.(vscode|cursor)$/.test(basename(beside)) ? dirname(beside) : beside;
  const same = { folder, config, source: (path: KeyPath) => path };
  if (!isObject(config)) return same;
  const holder = isObject(config.mcp) ? config.mcp : config;
  const place =
    "mcpServers" in config ? ["mcpServers"] : holder === config ? ["servers"] : ["mcp", "servers"];
  const servers = config.mcpServers ?? holder.servers;
  const ours =
    basename(file) === "logos.json" ||
    configKeys().some((key) => key in config && !/^(mcpServers|\$schema)$/.test(key));
  if (!isObject(servers) || (ours && "mcpServers" in config)) return same;

  const { servers: _, inputs: __, ...rest } = config;
  const serverKeys = Object.keys(mcpServerFields.shape);
  const mcpServers = Object.fromEntries(
    Object.entries(servers).map(([name, server]) => [
      name,
      ours ? server : withoutStrangers(server, serverKeys),
    ]),
  );
  const defaults = (Array.isArray(holder.inputs) ? holder.inputs : []).flatMap((input) =>
    isObject(input) && typeof input.default === "string" ? [[input.id, input.default]] : [],
  );
  const isLeftOut = (key: string): boolean => !suggestName(key, serverKeys);
  // VS Code keeps the rules of its sandbox beside the servers.
  const shared = holder.sandbox ? ["sandbox"] : [];
  const ignoredKeys = Object.entries(servers).map(([name, server]): [string, string[]] => [
    serverName(name),
    [...shared, ...(isObject(server) ? protectiveKeysIn(server, isLeftOut) : [])],
  ]);
  return {
    folder,
    ignoredKeys: new Map(ignoredKeys),
    config: { ...(ours ? rest : (withoutStrangers(rest, configKeys()) as object)), mcpServers },
    inputs: Object.fromEntries(defaults),
    source: ([first, ...path]) =>
      first === "mcpServers" ? [...place, ...path] : [first ?? [], path].flat(),
  };
}

function withoutStrangers(value: unknown, known: string[]): unknown {
  if (!isObject(value)) return value;
  return Object.fromEntries(Object.entries(value).filter(([key]) => suggestName(key, known)));
}
