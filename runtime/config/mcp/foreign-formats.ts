// Lets the MCP files of other programs, such as VS Code and Cursor, be used as a Logos config.
// `readConfig` passes every config through `translateConfig`. Those files have their own settings,
// which change with every release, so an unknown key is dropped unless it looks like a mistyped
// Logos key.
import { basename, dirname } from "node:path";
import { isObject } from "../../../protocol/json.ts";
import { suggestName } from "../../../protocol/text/suggest-name.ts";
import { configKeys } from "../schema.ts";
import type { KeyPath } from "../validate.ts";
import type { ConfigOrigin } from "../variables.ts";
import { mcpServerFields, protectiveKeysIn, serverName } from "./mcp-servers.ts";

/** A config in Logos's format. `source` maps a key's path back to where it was in the file. */
export type TranslatedConfig = ConfigOrigin & {
  config: unknown;
  source(path: KeyPath): KeyPath;
  /** Each server's dropped keys that the user should be warned about. */
  ignoredKeys?: Map<string, string[]>;
};

/** Keys that count only if spelt exactly, since other programs have near ones, such as `root` and `signal`. */
const exactKeys = ["roots", "signIn"];

export function translateConfig(config: unknown, file: string): TranslatedConfig {
  const beside = dirname(file);
  // VS Code and Cursor run a project's servers in the project's folder.
  const folder = /^\.(vscode|cursor)$/.test(basename(beside)) ? dirname(beside) : beside;
  const same = { folder, config, source: (path: KeyPath) => path };
  if (!isObject(config)) return same;
  const container = isObject(config.mcp) ? config.mcp : config;
  const serversPath =
    "mcpServers" in config
      ? ["mcpServers"]
      : container === config
        ? ["servers"]
        : ["mcp", "servers"];
  const servers = config.mcpServers ?? container.servers;
  const ours =
    basename(file) === "logos.json" ||
    configKeys().some((key) => key in config && !/^(mcpServers|\$schema)$/.test(key));
  if (!isObject(servers) || (ours && "mcpServers" in config)) return same;

  const { servers: _, inputs: __, ...rest } = config;
  const serverKeys = Object.keys(mcpServerFields.shape);
  const mcpServers = Object.fromEntries(
    Object.entries(servers).map(([name, server]) => [
      name,
      ours ? server : withoutUnknownKeys(server, serverKeys),
    ]),
  );
  const defaults = (Array.isArray(container.inputs) ? container.inputs : []).flatMap((input) =>
    isObject(input) && typeof input.default === "string" ? [[input.id, input.default]] : [],
  );
  const isLeftOut = (key: string): boolean => !isMeantForLogos(key, serverKeys);
  // VS Code keeps the rules of its sandbox beside the servers.
  const shared = container.sandbox ? ["sandbox"] : [];
  const ignoredKeys = Object.entries(servers).map(([name, server]): [string, string[]] => [
    serverName(name),
    [...shared, ...(isObject(server) ? protectiveKeysIn(server, isLeftOut) : [])],
  ]);
  return {
    folder,
    ignoredKeys: new Map(ignoredKeys),
    config: { ...(ours ? rest : (withoutUnknownKeys(rest, configKeys()) as object)), mcpServers },
    inputs: Object.fromEntries(defaults),
    source: ([first, ...path]) =>
      first === "mcpServers" ? [...serversPath, ...path] : [first ?? [], path].flat(),
  };
}

function withoutUnknownKeys(value: unknown, known: string[]): unknown {
  if (!isObject(value)) return value;
  return Object.fromEntries(Object.entries(value).filter(([key]) => isMeantForLogos(key, known)));
}

function isMeantForLogos(key: string, known: string[]): boolean {
  const guessable = known.filter((name) => !exactKeys.includes(name));
  return known.includes(key) || suggestName(key, guessable) !== undefined;
}
