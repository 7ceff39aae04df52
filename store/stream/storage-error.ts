import { statSync } from "node:fs";
import { dirname } from "node:path";
import { LogosError, messageOf, systemCode } from "../../protocol/errors.ts";

/** The error for damage to a file that several sessions share, from which none can be removed. */
export class SharedFileDamaged extends LogosError {}

/**
 * Explains what an error from SQLite or the file system means for `file`, and what to do about it.
 */
export function storageError(
  error: unknown,
  file: string,
  doing: "read" | "write" = "write",
): LogosError {
  if (error instanceof LogosError) return error;
  const code = systemCode(error);
  const options = { cause: error };
  if (error instanceof SyntaxError || /^SQLITE_(CORRUPT|NOTADB)/.test(code)) {
    const advice = "`logos verify` says how to repair it.";
    const message = `${file} is damaged (${messageOf(error)}). ${advice}`;
    return new LogosError("bad_transcript", message, options);
  }
  // The "bindings" error, from the package that looks for the module, has no code.
  if (
    code === "ERR_DLOPEN_FAILED" ||
    messageOf(error).startsWith("Could not locate the bindings")
  ) {
    const cause = `SQLite's native module is not built for Node ${process.versions.node}`;
    const advice =
      "Run `npm rebuild better-sqlite3` where Logos is installed, with install scripts allowed.";
    return new LogosError("storage_failed", `${cause}. ${advice}`, options);
  }
  if (code.startsWith("SQLITE_BUSY")) {
    const message = `Another process has ${file} locked. Close or end it, and try again.`;
    return new LogosError("storage_failed", message, options);
  }
  const cause = isDiskFull(error)
    ? "the disk is full. Free some space and try again."
    : `${messageOf(error)}${code && ` (${code})`}.${adviceFor(code, file)}`;
  const safe = doing === "write" ? " What was already recorded is safe." : "";
  return new LogosError("storage_failed", `Cannot ${doing} ${file}: ${cause}${safe}`, options);
}

/** Whether this error, or the one that caused it, means that there is no room on the disk. */
export function isDiskFull(error: unknown): boolean {
  const code = systemCode(error instanceof LogosError ? error.cause : error);
  // SQLite reports a full disk as an I/O error when it is the WAL's index that cannot grow.
  return /^(SQLITE_FULL|SQLITE_IOERR_SHMSIZE|ENOSPC|EDQUOT)$/.test(code);
}

const adviceByCode: [codes: RegExp, text: string][] = [
  [/^(EACCES|EPERM|SQLITE_(PERM|READONLY))/, "Check its owner and permissions, and its folder's."],
  [/^SQLITE_CANTOPEN/, "Check its owner and permissions, and the limit on open files."],
  [/^EROFS$/, "Its file system is mounted read-only."],
  [/^(EMFILE|ENFILE)$/, "Too many files are open. Raise the limit with `ulimit -n`."],
  [/^(ENOTDIR|EISDIR|EEXIST)$/, "A file is where a folder belongs, or a folder where a file does."],
  [/^(EIO$|SQLITE_IOERR)/, "The disk reported an error."],
];

/**
 * Returns the file, or the nearest folder above it that can be examined, if that belongs to another
 * user.
 */
function ownedByAnother(path: string): { path: string; uid: number } | undefined {
  try {
    const { uid } = statSync(path);
    return uid === (process.geteuid?.() ?? uid) ? undefined : { path, uid };
  } catch {
    return dirname(path) === path ? undefined : ownedByAnother(dirname(path));
  }
}

function adviceFor(code: string, file: string): string {
  const foreign = /^(EACCES|SQLITE_(CANTOPEN|READONLY))/.test(code) && ownedByAnother(file);
  if (foreign) {
    const owner = foreign.uid === 0 ? "root" : `the user ${foreign.uid}`;
    return ` ${foreign.path} belongs to ${owner}. If it is your home, take it back with \`sudo chown -R\`.`;
  }
  const [, text] = adviceByCode.find(([codes]) => codes.test(code)) ?? [];
  return text ? ` ${text}` : "";
}

/** Runs a read of `file`, and explains any error with `storageError`. */
export function reading<T>(file: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw storageError(error, file, "read");
  }
}

/** Runs a write of `file`, and explains any error with `storageError`. */
export function storing<T>(file: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw storageError(error, file);
  }
}
