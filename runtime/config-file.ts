import { existsSync } from "node:fs";
import { dirname } from "node:path";
import {
  findNodeAtLocation,
  getNodeValue,
  type Node,
  type ParseError,
  parseTree,
  printParseErrorCode,
} from "jsonc-parser";
import { LogosError, messageOf } from "../protocol/errors.ts";
import { checkConfig, type Settings } from "./config.ts";
import { readText } from "./text-file.ts";

const maxConfigBytes = 4 * 1024 * 1024;

/** Reads JSON with comments and trailing commas. Each error gives its line and column. */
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
    throw new LogosError("bad_config", `${at(error?.offset ?? 0)}: it is not JSON: ${cause}.`);
  }
  const repeated = repeatedKey(tree);
  if (repeated) {
    const key = JSON.stringify(repeated.value);
    throw new LogosError("bad_config", `${at(repeated.offset)}: the key ${key} is given twice.`);
  }
  const root = tree;
  const locate = (path: PropertyKey[]): string => {
    const node = findNodeAtLocation(root, path as string[]);
    return node ? at(node.offset) : locate(path.slice(0, -1));
  };
  return checkConfig(getNodeValue(root), dirname(file), locate);
}

/**
 * For starting a supervisor, perhaps long after `first` was read. Settings that had gone stale
 * would be taken for an edit, and would unmount what has been added since.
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

/** JSON lets the last one win, which would drop a plugin or a limit in silence. */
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
