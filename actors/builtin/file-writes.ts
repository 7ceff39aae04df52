import fs from "node:fs";
import { dirname, posix } from "node:path";
import { type Plugin, runsAlone, type ToolDefinition, tool } from "../plugin/definition.ts";
import { contentsOf, existing } from "./file-reads.ts";
import { type Folder, type ResolvedPath, show } from "./folder.ts";
import { encoding, fields, flag, text } from "./inputs.ts";
import { statOf } from "./paths.ts";
import { type Contents, type EditArgs, edited, rewritten } from "./text-edits.ts";
import {
  accessOf,
  digestOf,
  draftOf,
  fingerprints,
  makeFolders,
  maxBytes,
  restore,
  type Saved,
  save,
  syncFolderOrThrow,
  writeAtomically,
} from "./tree.ts";

// The tools of the `files` plugin that change files, each with its anchor and its undo. An undo
// changes only what its own call left, because after a kill it may run much later.

/** `made` lists the folders that the call has to create, deepest first. */
type Written = { name: string; before?: Saved; digest: string; made: string[] };
type Moved = { from: string; to: string; made: string[] };

type WriteArgs = { path: string; content: string; encoding?: "utf8" | "base64" };

export function writingTools(folder: Folder): Plugin["tools"] {
  const path = text("From the top of the folder");
  const reversible = {
    effect: "reversible",
    [runsAlone]: true,
    fingerprint(name: string) {
      const path = folder.recorded(name);
      return path ? fingerprints({ name, path }) : "behind a link";
    },
  } as const;

  /** Builds a tool that replaces one file's contents. */
  const rewriting = <Args extends { path: string; mode?: string }>(
    contents: (args: Args) => Contents,
  ): ToolDefinition<object, unknown, Written> => ({
    ...reversible,
    keys: (args: Args) => [folder.target(args.path).name],
    anchor(args: Args) {
      const resolved = folder.target(args.path);
      if (statOf(resolved.path)?.isFile() === false)
        throw new Error(`${show(args.path)} is not a file`);
      const digest = digestOf(limited(contents(args).bytes));
      return {
        name: resolved.name,
        before: save(resolved)[0],
        digest,
        made: missingParents(resolved),
      };
    },
    run(args: Args) {
      const { name, path } = folder.target(args.path);
      const [{ bytes, savedAs }, stats] = [contents(args), statOf(path)];
      const mode = args.mode && { mode: Number.parseInt(args.mode, 8) };
      makeFolders(dirname(path));
      writeAtomically(path, bytes, { ...(stats && accessOf(stats)), ...mode });
      return { path: name, bytes: bytes.length, savedAs };
    },
    undo: (anchor) => unwrite(folder, anchor),
  });

  return {
    write_file: tool({
      description: "Create a file or replace it, with any folders that it needs.",
      input: fields(
        { path, content: { type: "string" } },
        {
          encoding: { ...encoding, description: "Default: as the file is now, or utf8" },
          mode: { type: "string", pattern: "^0?[0-7]{3}$", description: "Such as 755" },
        },
      ),
      examples: [
        { path: "a/b/c", content: "a b", mode: "755" },
        { path: "b", content: "a b a" },
      ],
      ...rewriting((args: WriteArgs) => written(folder.target(args.path), args)),
    }),
    edit_file: tool({
      description: "Replace text in a file. It must occur exactly once, unless all is set.",
      input: fields(
        { path, old: text("The exact text to replace"), new: { type: "string" } },
        { all: flag("Replace it everywhere") },
      ),
      examples: [
        { path: "b", old: "a", new: "c", all: true },
        { path: "a/b/c", old: "b", new: "" },
      ],
      ...rewriting((args: EditArgs) => edited(contentsOf(folder.target(args.path)), args)),
    }),
    move_file: tool({
      description: "Move or rename a file, a link or a folder. It never overwrites.",
      input: fields({ from: path, to: text("Its new path, name included") }),
      examples: [
        { from: "a", to: "c/a" },
        { from: "b", to: "a/d" },
      ],
      ...reversible,
      keys: ({ from, to }) => [folder.entry(from).name, folder.entry(to).name],
      anchor(args): Moved {
        const [from, to] = [existing(folder.entry(args.from)), folder.entry(args.to)];
        if (statOf(to.path)) throw new Error(`${show(to.name)} already exists`);
        if (to.name.startsWith(`${from.name}/`)) throw new Error("it cannot be moved into itself");
        return { from: from.name, to: to.name, made: missingParents(to) };
      },
      run(args) {
        const [from, to] = [folder.entry(args.from), folder.entry(args.to)];
        move(from.path, to.path);
        return { from: from.name, to: to.name };
      },
      undo: (anchor) => unmove(folder, anchor),
    }),
    delete_file: tool({
      description: "Delete a file, a link or a folder.",
      input: fields({ path }, { recursive: flag("Needed for a folder that is not empty") }),
      examples: [{ path: "a", recursive: true }, { path: "b" }],
      ...reversible,
      keys: ({ path }) => [folder.entry(path).name],
      anchor({ path, recursive }) {
        const saved = save(existing(folder.entry(path)));
        if (saved.length === 1 || recursive) return saved;
        throw new Error(`${show(path)} is not empty. Set recursive to delete all of it`);
      },
      run(args) {
        const { name, path } = folder.entry(args.path);
        if (statOf(path)?.isDirectory()) fs.rmSync(path, { recursive: true });
        else fs.unlinkSync(path);
        syncFolderOrThrow(dirname(path));
        return { deleted: name };
      },
      undo: (saved) =>
        restore(saved.map((entry) => ({ ...entry, path: locate(folder, entry.name) }))),
    }),
  };
}

/**
 * Returns what `write_file` stores. With an `encoding`, that is exactly the bytes that were given.
 */
function written(resolved: ResolvedPath, { content, encoding }: WriteArgs): Contents {
  if (!encoding) return rewritten(statOf(resolved.path) && contentsOf(resolved), content);
  const bytes = Buffer.from(content, encoding);
  const bare = (base64: string): string => base64.replace(/[\s=]/g, "");
  // Node skips whatever is not base64, and would write something else in silence.
  if (encoding === "base64" && bare(bytes.toString("base64")) !== bare(content)) {
    throw new Error("the content is not base64");
  }
  return { bytes };
}

function limited(bytes: Buffer): Buffer {
  if (bytes.length <= maxBytes) return bytes;
  throw new Error(`the file would be over ${maxBytes / 2 ** 20} MiB`);
}

function unwrite(folder: Folder, { name, before, digest, made }: Written): void {
  const path = locate(folder, name);
  if (statOf(draftOf(path))) fs.unlinkSync(draftOf(path));
  const stats = statOf(path);
  if (stats?.isFile() && stats.size <= maxBytes && digestOf(fs.readFileSync(path)) === digest) {
    if (before) writeAtomically(path, Buffer.from(before.base64 ?? "", "base64"), before);
    else {
      fs.unlinkSync(path);
      syncFolderOrThrow(dirname(path));
    }
  }
  removeIfEmpty(folder, made);
}

function unmove(folder: Folder, { from, to, made }: Moved): void {
  const [original, moved] = [locate(folder, from), locate(folder, to)];
  if (statOf(moved)) {
    if (statOf(original)) throw new Error(`${show(from)} is in the way of moving ${show(to)} back`);
    move(moved, original);
  }
  removeIfEmpty(folder, made);
}

function move(from: string, to: string): void {
  makeFolders(dirname(to));
  fs.renameSync(from, to);
  for (const parent of new Set([dirname(from), dirname(to)])) syncFolderOrThrow(parent);
}

function missingParents({ name, path }: ResolvedPath): string[] {
  const parent = { name: posix.dirname(name), path: dirname(path) };
  const stats = statOf(parent.path);
  if (stats?.isDirectory() === false) throw new Error(`${show(parent.name)} is not a folder`);
  return stats ? [] : [parent.name, ...missingParents(parent)];
}

function removeIfEmpty(folder: Folder, names: string[]): void {
  for (const path of names.map((name) => locate(folder, name))) {
    if (!statOf(path)?.isDirectory() || fs.readdirSync(path).length > 0) continue;
    fs.rmdirSync(path);
    syncFolderOrThrow(dirname(path));
  }
}

function locate(folder: Folder, name: string): string {
  const path = folder.recorded(name);
  if (path) return path;
  throw new Error(`a link has been put on the way to ${show(name)}`);
}
