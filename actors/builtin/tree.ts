// Walks, saves, restores and fingerprints trees of files, for the `files` plugin's anchors and
// undos. Every write is atomic and synced, so a kill or a power cut leaves no partial file.
import { createHash } from "node:crypto";
import fs from "node:fs";
import { basename, dirname, join } from "node:path";
import { type ResolvedPath, show } from "./folder.ts";
import { statOf } from "./paths.ts";

/** The limit on one file, and on all that one call destroys, since the call's anchor stores it. */
export const maxBytes = 10 * 1024 * 1024;
export const maxEntries = 10_000;

const fillable = 0o700;

export type Access = { mode: number; uid: number; gid: number };

/** One entry of a tree, saved for `restore`. With neither `base64` nor `link`, it is a folder. */
export type Saved = Access & { name: string; base64?: string; link?: string };

export type Found = ResolvedPath & { stats: fs.Stats };

/** Yields an entry and all beneath it, parents first and in order of name. No link is followed. */
export function* walk(
  resolved: ResolvedPath,
  enters: (found: Found) => boolean = () => true,
): Generator<Found> {
  const stats = statOf(resolved.path);
  if (!stats) return;
  const found = { ...resolved, stats };
  yield found;
  if (!stats.isDirectory() || !enters(found)) return;
  for (const child of fs.readdirSync(resolved.path).sort()) {
    const name = resolved.name === "." ? child : `${resolved.name}/${child}`;
    yield* walk({ name, path: join(resolved.path, child) }, enters);
  }
}

function entriesOf(resolved: ResolvedPath): Found[] {
  const entries: Found[] = [];
  for (const found of walk(resolved)) {
    if (entries.push(found) > maxEntries) {
      throw new Error(`${show(resolved.name)} has over ${maxEntries} entries. Take it in parts`);
    }
  }
  return entries;
}

/** Saves a tree for an anchor. Throws if `restore` could not bring it back exactly. */
export function save(resolved: ResolvedPath): Saved[] {
  let bytes = 0;
  return entriesOf(resolved).map(({ name, path, stats }) => {
    const saved = { name, ...accessOf(stats) };
    if (stats.isSymbolicLink())
      return { ...saved, link: decodeName(fs.readlinkSync(path, "buffer"), name) };
    if (stats.isDirectory()) {
      for (const child of fs.readdirSync(path, "buffer")) decodeName(child, name);
      return saved;
    }
    if (!stats.isFile()) throw new Error(`${show(name)} is not a file, a folder or a link`);
    bytes += stats.size;
    if (bytes > maxBytes) {
      throw new Error(
        `${show(resolved.name)} holds over ${maxBytes / 2 ** 20} MiB, which could not be put back`,
      );
    }
    return { ...saved, base64: fs.readFileSync(path, "base64") };
  });
}

/** Creates the entries that are missing and touches no other, so it is safe to run again. */
export function restore(entries: (Saved & { path: string })[]): void {
  for (const entry of entries) {
    const { name, path, base64, link } = entry;
    const stats = statOf(path);
    if (stats?.isDirectory() === !isFolder(entry)) {
      throw new Error(`something else now has the name ${show(name)}. Move it away`);
    }
    if (stats) continue;
    makeFolders(dirname(path));
    if (base64 !== undefined) writeAtomically(path, Buffer.from(base64, "base64"), entry);
    else {
      replaceAtomically(path, (draft) => {
        if (link !== undefined) fs.symlinkSync(link, draft);
        else fs.mkdirSync(draft);
        setOwner(draft, entry);
        if (link === undefined) fs.chmodSync(draft, entry.mode | fillable);
      });
    }
  }
  // Set the folders' modes last and deepest first, since a folder's own mode may forbid filling it.
  for (const { path, mode } of entries.filter(isFolder).reverse()) {
    const now = accessOf(fs.lstatSync(path)).mode;
    if (now !== mode && now === (mode | fillable)) fs.chmodSync(path, mode);
  }
}

function isFolder({ base64, link }: Saved): boolean {
  return base64 === undefined && link === undefined;
}

/** Writes a file by replacing it, so a hard link to the old file keeps the old contents. */
export function writeAtomically(path: string, bytes: Buffer, access: Partial<Access>): void {
  replaceAtomically(path, (draft) => {
    const file = fs.openSync(draft, "wx", access.mode === undefined ? 0o666 : 0o600);
    try {
      fs.writeFileSync(file, bytes);
      setOwner(draft, access);
      if (access.mode !== undefined) fs.fchmodSync(file, access.mode);
      fs.fsyncSync(file);
    } finally {
      fs.closeSync(file);
    }
  });
}

/** Builds an entry under a draft name and renames it, so a kill never leaves a partial entry. */
function replaceAtomically(path: string, make: (draft: string) => void): void {
  const draft = draftOf(path);
  fs.rmSync(draft, { force: true, recursive: true });
  make(draft);
  fs.renameSync(draft, path);
  syncFolderOrThrow(dirname(path));
}

/** Returns the draft name for a path. It is fixed, so an undo can find what a killed write left. */
export function draftOf(path: string): string {
  return join(dirname(path), `.logos-${digestOf(basename(path)).slice(0, 16)}`);
}

export function makeFolders(path: string): void {
  if (statOf(path)) return;
  makeFolders(dirname(path));
  fs.mkdirSync(path);
  syncFolderOrThrow(dirname(path));
}

/**
 * Makes a change to a folder survive a power cut, before the transcript records that it happened.
 * Unlike the home's `syncFolder`, this throws if the folder cannot be synced.
 */
export function syncFolderOrThrow(path: string): void {
  if (process.platform === "win32") return;
  const folder = fs.openSync(path, "r");
  try {
    fs.fsyncSync(folder);
  } finally {
    fs.closeSync(folder);
  }
}

/** Fingerprints each file and link in a tree. Folders come and go with their contents. */
export function fingerprints(resolved: ResolvedPath): Record<string, string> {
  const entries = entriesOf(resolved).filter(({ stats }) => !stats.isDirectory());
  return Object.fromEntries(entries.map((found) => [found.name, fingerprintOf(found)]));
}

function fingerprintOf({ path, stats }: Found): string {
  if (stats.isSymbolicLink()) return `link ${digestOf(fs.readlinkSync(path))}`;
  // A file that is too large to save is never restored, so its time can stand for its contents.
  const small = stats.isFile() && stats.size <= maxBytes;
  const contents = small ? digestOf(fs.readFileSync(path)) : `${stats.size} ${stats.mtimeMs}`;
  return `${accessOf(stats).mode.toString(8)} ${contents}`;
}

export function digestOf(bytes: Buffer | string): string {
  return createHash("sha256").update(bytes).digest("hex").slice(0, 32);
}

export function accessOf({ mode, uid, gid }: fs.Stats): Access {
  return { mode: mode & 0o7777, uid, gid };
}

function setOwner(path: string, { uid, gid }: Partial<Access>): void {
  try {
    if (uid !== undefined && gid !== undefined) fs.lchownSync(path, uid, gid);
  } catch {
    // Only root may give a file away. Anyone else keeps it, as they would with an editor.
  }
}

function decodeName(bytes: Buffer, where: string): string {
  const text = bytes.toString();
  if (Buffer.from(text).equals(bytes)) return text;
  throw new Error(`${show(where)} holds a name that is not UTF-8, which could not be put back`);
}
