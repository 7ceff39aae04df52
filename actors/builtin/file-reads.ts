import { isUtf8 } from "node:buffer";
import { readFileSync } from "node:fs";
import { type Plugin, tool } from "../plugin/definition.ts";
import { type Folder, type Spot, show, statOf } from "./folder.ts";
import { encoding, fields, flag, text } from "./inputs.ts";
import { type Found, maxBytes, maxEntries, walk } from "./tree.ts";

const maxListed = 1000;
const maxMatches = 200;
const maxLineChars = 300;

export function readingTools(folder: Folder): Plugin["tools"] {
  const path = text("From the top of the folder");
  const line = (description: string): object => ({ type: "integer", minimum: 1, description });

  /** What is beneath a path, or the file that it is. */
  function* beneath(given: string, deep: boolean): Generator<Found> {
    const top = existing(folder.target(given));
    for (const found of walk(
      top,
      (each) => !folder.hides(each.path) && (deep || each.path === top.path),
    )) {
      const isTop = found.path === top.path && found.stats.isDirectory();
      if (!isTop && !folder.hides(found.path)) yield found;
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
        if (!isUtf8(bytes)) throw new Error(`${show(path)} is not UTF-8 text. Read it as base64`);
        return bytes
          .toString()
          .split(/(?<=\n)/)
          .slice(from - 1, from - 1 + lines)
          .join("");
      },
    }),
    search_files: tool({
      description: "Find the lines that contain some text, in a file or in all under a folder.",
      input: fields({ text: text("Taken literally") }, { path, ignoreCase: flag("Ignore case") }),
      effect: "read",
      run({ text, path = ".", ignoreCase = false }) {
        const fold = (line: string): string => (ignoreCase ? line.toLowerCase() : line);
        const matches = [];
        let looked = 0;
        for (const { name, path: file, stats } of beneath(path, true)) {
          if (++looked > maxEntries) return { matches, truncated: true };
          const bytes = stats.isFile() && stats.size <= maxBytes && readFileSync(file);
          const lines = bytes && !bytes.includes(0) ? bytes.toString().split(/\r?\n/) : [];
          for (const [index, line] of lines.entries()) {
            if (!fold(line).includes(fold(text))) continue;
            if (matches.length === maxMatches) return { matches, truncated: true };
            matches.push({ path: name, line: index + 1, text: line.slice(0, maxLineChars) });
          }
        }
        return { matches };
      },
    }),
  };
}

export function existing(spot: Spot): Spot {
  if (statOf(spot.path)) return spot;
  throw new Error(`there is no ${show(spot.name)}`);
}

export function contentsOf(spot: Spot): Buffer {
  const stats = statOf(existing(spot).path);
  // Opening a pipe would wait for ever.
  if (!stats?.isFile()) throw new Error(`${show(spot.name)} is not a file`);
  if (stats.size > maxBytes)
    throw new Error(`${show(spot.name)} is over ${maxBytes / 2 ** 20} MiB`);
  return readFileSync(spot.path);
}
