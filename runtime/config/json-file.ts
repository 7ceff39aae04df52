// Reads a JSON file that a person has written: a config, or a drill's steps. It may have comments and
// trailing commas, and each syntax error names its line and column.
import { type Node, type ParseError, parseTree, printParseErrorCode } from "jsonc-parser";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { readText } from "./text-file.ts";

export interface JsonFile {
  text: string;
  root: Node;
  /** Names a place in `text`, as FILE:LINE:COLUMN. */
  at(offset: number): string;
}

const maxBytes = 4 * 1024 * 1024;

/**
 * Hints for syntax errors, matched against the parser's name for the error and the character at it.
 */
const hints: [RegExp, string][] = [
  [/^Invalid(EscapeCharacter|Unicode)/, " In a path, write / or \\\\ for each backslash."],
  [/^InvalidSymbol ['\u2018-\u201f]/, ' Use plain double quotes: ".'],
  [/^InvalidSymbol [\u00a0\u2000-\u200b\u3000]/, " That is not an ordinary space."],
];

export function readJsonFile(file: string, errorCode: "bad_config" | "bad_usage"): JsonFile {
  const errors: ParseError[] = [];
  let text: string;
  let tree: Node | undefined;
  try {
    text = readText(file, maxBytes);
    tree = parseTree(text, errors, { allowTrailingComma: true });
  } catch (error) {
    const cause = error instanceof RangeError ? "it is nested too deeply" : messageOf(error);
    throw new LogosError(errorCode, `Cannot read ${file}: ${cause}.`);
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
    throw new LogosError(errorCode, `${at(error?.offset ?? 0)}: it is not JSON: ${cause}.${hint}`);
  }
  const repeated = repeatedKey(tree);
  if (repeated) {
    const key = JSON.stringify(repeated.value);
    throw new LogosError(errorCode, `${at(repeated.offset)}: the key ${key} is given twice.`);
  }
  return { text, root: tree, at };
}

/** Returns a node as plain JSON text. Each number keeps its digits, which `getNodeValue` would round. */
export function plainTextOf(node: Node, text: string): string {
  const parts = node.children?.map((child) => plainTextOf(child, text)) ?? [];
  if (node.type === "property") return parts.join(":");
  if (node.type === "object") return `{${parts}}`;
  return node.type === "array" ? `[${parts}]` : text.slice(node.offset, node.offset + node.length);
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
