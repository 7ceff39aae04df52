// The list of files that hold a system's secrets, such as `.env`. The supervisor adds to it, and the
// `files` plugin reads it at each call, so a server that is mounted later has its file hidden too.
// Nothing is taken off the list, because a file keeps its secrets when the config stops naming it.
import { appendFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { systemCode } from "../../protocol/errors.ts";
import { storageError, storing } from "../stream/storage-error.ts";
import { assertOwner } from "./owner.ts";

/** The lock in each server's folder of sign-ins. The `files` plugin hides a folder that has one. */
export const signInLock = "sign-in.lock";

const listFile = (home: string): string => join(home, "secret-files");

export function secretFilesOf(home: string): string[] {
  try {
    return readFileSync(listFile(home), "utf8").split("\n").filter(Boolean);
  } catch (error) {
    if (systemCode(error) === "ENOENT") return [];
    throw storageError(error, listFile(home), "read");
  }
}

/** Adds files to the list. This only appends, so any process may call it. */
export function addSecretFiles(home: string, files: string[]): void {
  const known = secretFilesOf(home);
  const added = [...new Set(files)].filter((file) => !known.includes(file));
  if (added.length === 0) return;
  assertOwner(home);
  const list = listFile(home);
  // The first newline ends a line that a kill has cut short.
  storing(list, () => appendFileSync(list, `\n${added.join("\n")}`, { mode: 0o600 }));
}
