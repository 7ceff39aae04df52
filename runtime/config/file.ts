// Reads a config file into `Settings`, for the commands and for `open`. `readConfig` parses the
// JSON, translates other programs' formats, and gives each validation error its line and column.
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import {
  findNodeAtLocation,
  getNodeValue,
  type Node,
  type ParseError,
  parseTree,
  printParseErrorCode,
} from "jsonc-parser";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { translateConfig } from "./foreign-formats.ts";
import { canonicalPath } from "./paths.ts";
import { checkConfig, type Settings } from "./schema.ts";
import { readText } from "./text-file.ts";

const maxConfigBytes = 4 * 1024 * 1024;

/**
 * Hints for syntax errors, matched against the parser's name for the error and the character at it.
 */
const hints: [RegExp, string][] = [
  [/^Invalid(EscapeCharacter|Unicode)/, " In a path, write / or \\\\ for each backslash."],
  [/^InvalidSymbol ['\u2018-\u201f]/, ' Use plain double quotes: ".'],
  [/^InvalidSymbol [\u00a0\u2000-\u200b\u3000]/, " That is not an ordinary space."],
];

/** Reads JSON that may have comments and trailing commas. */
export function readConfig(file: string): Settings {
  if (!existsSync(file)) {
    const advice = "Run `logos init` to make one, or name another with --config.";
    throw new LogosError("bad_config", `There is no config at ${file}. ${advice}`);
  }
  const errors: ParseError[] = [];
  let text: string;
  let tree: Node | undefined;
  try {
    text = readText(file, maxConfigBytes);
    tree = parseTree(text, errors, { allowTrailingComma: true });
  } catch (error) {
    const cause = error instanceof RangeError ? "it is nested too deeply" : messageOf(error);
    throw new LogosError("bad_config", `Cannot read ${file}: ${cause}.`);
  }
  const at = (offset: number): string => {
    const lines = text.slice(0, offset).split(/\r\n?|\n/);
    return `${file}:${lines.length}:${(lines.at(-1)?.length ?? 0) + 1}`;
  };

  const [error] = errors;
  if (error || !tree) {
    const code = error ? printParseErrorCode(error.error) : "ValueExpected";
    const cause = code.replace(/\B[A-Z]/g, " $&").toLowerCase();
    const hint =
      hints.find(([applies]) =>
        applies.test(`${code} ${text.slice(error?.offset).slice(0, 1)}`),
      )?.[1] ?? "";
    throw new LogosError(
      "bad_config",
      `${at(error?.offset ?? 0)}: it is not JSON: ${cause}.${hint}`,
    );
  }
  const repeated = repeatedKey(tree);
  if (repeated) {
    const key = JSON.stringify(repeated.value);
    throw new LogosError("bad_config", `${at(repeated.offset)}: the key ${key} is given twice.`);
  }
  const root = tree;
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
  const settings = checkConfig(config, { ...origin, folder, envFiles }, locate);
  for (const [name, keys] of ignoredKeys) {
    const server = settings.plugins[name];
    if (keys.length > 0 && server && "mcp" in server)
      server.mcp.ignoredKeys = [...new Set([...(server.mcp.ignoredKeys ?? []), ...keys])];
  }
  return settings;
}

/**
 * Returns a function that reads the config again, for starting a supervisor long after `first` was
 * read. Stale settings would be taken for an edit, and would unmount what has been added since.
 */
export function latestConfig(file: string, first: Settings): () => Settings {
  let latest = first;
  return () => {
    try {
      latest = readConfig(file);
    } catch {
      // A config that is being edited must not keep a killed supervisor from being replaced.
    }
    return latest;
  };
}

/**
 * Finds a key that is given twice. JSON lets the last one win, which would silently drop a plugin
 * or a limit.
 */
function repeatedKey(tree: Node): Node | undefined {
  const nodes = [tree];
  for (const { type, children = [] } of nodes) {
    const seen = new Set<unknown>();
    for (const child of children) {
      const key = type === "object" ? child.children?.[0] : undefined;
      if (key && seen.has(key.value)) return key;
      seen.add(key?.value);
      nodes.push(child);
    }
  }
  return undefined;
}
