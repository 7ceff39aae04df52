// The tools of the `files` plugin that list, read and search. Each bounds its result, and leaves
// out the paths that `Secrets` hides.
import { closeSync, openSync, readFileSync, readSync } from "node:fs";
import { type Plugin, tool } from "../plugin/definition.ts";
import { type Folder, type ResolvedPath, show } from "./folder.ts";
import { encoding, fields, flag, text } from "./inputs.ts";
import { statOf } from "./paths.ts";
import { decodeText, isBinary, splitLines, withoutMark } from "./text-format.ts";
import { type Found, maxBytes, maxEntries, walk } from "./tree.ts";

const maxListed = 1000;
const maxMatches = 200;
const maxLineChars = 300;
const maxSkipped = 50;

export function readingTools(folder: Folder): Plugin["tools"] {
  const path = text("From the top of the folder");
  const line = (description: string): object => ({ type: "integer", minimum: 1, description });

  /** Yields the entries beneath a path that are not hidden, or the file that the path names. */
  function* beneath(given: string, deep: boolean): Generator<Found> {
    const top = existing(folder.target(given));
    const secrets = folder.secrets();
    const isShown = ({ path }: Found): boolean => secrets.reasonToHide(path) === undefined;
    for (const found of walk(top, (each) => (deep || each.path === top.path) && isShown(each))) {
      const isTop = found.path === top.path && found.stats.isDirectory();
      if (!isTop && isShown(found)) yield found;
    }
  }

  return {
    list_files: tool({
      description: "List a folder. With no path, it is the top one.",
      input: fields({}, { path, recursive: flag("List the folders in it too") }),
      effect: "read",
      run({ path = ".", recursive = false }) {
        const entries = [];
        for (const { name, stats } of beneath(path, recursive)) {
          if (entries.length === maxListed) return { entries, truncated: true };
          const type = stats.isDirectory() ? "folder" : stats.isSymbolicLink() ? "link" : "file";
          entries.push({ path: name, type, bytes: stats.isFile() ? stats.size : undefined });
        }
        return { entries };
      },
    }),
    read_file: tool({
      description: "Read a file, or some of its lines.",
      input: fields(
        { path },
        { encoding, from: line("The first line, from 1"), lines: line("How many") },
      ),
      effect: "read",
      run({ path, encoding = "utf8", from = 1, lines = Number.POSITIVE_INFINITY }) {
        const bytes = contentsOf(folder.target(path));
        if (encoding === "base64") return bytes.toString("base64");
        const file = decodeText(bytes);
        if (!file) {
          throw new Error(`${show(path)} is not UTF-8, UTF-16 or Latin-1 text. Read it as base64`);
        }
        return splitLines(file.encoding === "utf-8" ? file.text : withoutMark(file.text))
          .slice(from - 1, from - 1 + lines)
          .join("");
      },
    }),
    search_files: tool({
      description: "Find the lines that contain some text, in a file or in all under a folder.",
      input: fields({ text: text("Taken literally") }, { path, ignoreCase: flag("Ignore case") }),
      effect: "read",
      run({ text, path = ".", ignoreCase = false }) {
        const foldCase = (line: string): string => (ignoreCase ? line.toLowerCase() : line);
        const matches: { path: string; line: number; text: string }[] = [];
        const skipped: { path: string; reason: string }[] = [];
        const result = (truncated?: true): object => ({
          matches,
          truncated,
          skipped: skipped.length > 0 ? skipped : undefined,
        });
        let visited = 0;
        for (const found of beneath(path, true)) {
          if (++visited > maxEntries) return result(true);
          const { lines = [], reason } = linesToSearch(found, text);
          if (reason && skipped.length < maxSkipped) skipped.push({ path: found.name, reason });
          for (const [index, line] of lines.entries()) {
            if (!foldCase(line).includes(foldCase(text))) continue;
            if (matches.length === maxMatches) return result(true);
            matches.push({ path: found.name, line: index + 1, text: line.slice(0, maxLineChars) });
          }
        }
        return result();
      },
    }),
  };
}

/** Returns a file's lines. `reason` says why a file that may hold the text cannot be searched. */
function linesToSearch(
  { path, stats }: Found,
  wanted: string,
): { lines?: string[]; reason?: string } {
  if (!stats.isFile()) return {};
  if (stats.size > maxBytes)
    return isBinary(startOf(path)) ? {} : { reason: `it is over ${maxBytes / 2 ** 20} MiB` };
  const bytes = readFileSync(path);
  const file = decodeText(bytes);
  if (file ? file.text.includes("\0") : isBinary(bytes)) return {};
  // ASCII is the same bytes in nearly every encoding that has no zeros in it.
  const reason =
    !file && (bytes.includes(0) || /\P{ASCII}/u.test(wanted))
      ? "it is not UTF-8, UTF-16 or Latin-1 text"
      : undefined;
  const lines = splitLines(withoutMark(file?.text ?? bytes.toString()));
  return { lines: lines.map((line) => line.replace(/\r?\n$|\r$/, "")), reason };
}

function startOf(path: string): Buffer {
  const start = Buffer.alloc(4096);
  const fd = openSync(path, "r");
  try {
    return start.subarray(0, readSync(fd, start));
  } finally {
    closeSync(fd);
  }
}

export function existing(resolved: ResolvedPath): ResolvedPath {
  if (statOf(resolved.path)) return resolved;
  throw new Error(`there is no ${show(resolved.name)}`);
}

export function contentsOf(resolved: ResolvedPath): Buffer {
  const stats = statOf(existing(resolved).path);
  // Opening a pipe would wait for ever.
  if (!stats?.isFile()) throw new Error(`${show(resolved.name)} is not a file`);
  if (stats.size > maxBytes)
    throw new Error(`${show(resolved.name)} is over ${maxBytes / 2 ** 20} MiB`);
  return readFileSync(resolved.path);
}
