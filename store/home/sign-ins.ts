// Keeps the sign-ins to MCP servers, each in a file that only its owner can read. `logos login`,
// `logos logout` and each bridge that refreshes a token change one only while they own its lock, so
// no two of them spend the same refresh token. A kill at any moment leaves the old sign-in or the new.
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { systemCode } from "../../protocol/errors.ts";
import { isObject } from "../../protocol/json.ts";
import { tryParseJson } from "../../protocol/text/json-text.ts";
import { DatabaseHandle } from "../sqlite/connection/handle.ts";
import { untilUnlocked } from "../sqlite/connection/lock-wait.ts";
import { storageError, storing } from "../stream/storage-error.ts";
import { syncFolder } from "./folder-sync.ts";
import { signInLock } from "./secret-files.ts";

/** The space that is taken on the disk before a change begins. */
const reservedBytes = 64 * 1024;

const draftOf = (file: string): string => `${file}.new`;

/** Returns undefined if there is no sign-in, or if its file is not JSON. This needs no lock. */
export function readSignIn<SignIn>(file: string): SignIn | undefined {
  try {
    const stored = tryParseJson(readFileSync(file, "utf8"));
    return isObject(stored) ? (stored as SignIn) : undefined;
  } catch (error) {
    if (systemCode(error) === "ENOENT") return undefined;
    throw storageError(error, file, "read");
  }
}

/**
 * Stores what `change` returns, and returns it. `change` is given what is stored once the lock is
 * owned, which another process may have just refreshed. If it throws, nothing changes.
 */
export function changeSignIn<SignIn, Changed extends SignIn | undefined = SignIn | undefined>(
  file: string,
  change: (stored: SignIn | undefined) => Changed | Promise<Changed>,
): Promise<Changed> {
  const draft = draftOf(file);
  return whileLocked(dirname(file), async () => {
    // A whole draft is from a process that was killed before its rename, and has the newer tokens.
    if (readSignIn(draft)) publish(draft, file);
    // A full or read-only disk must fail here, before the server has replaced the refresh token.
    storing(draft, () => writeFileSync(draft, " ".repeat(reservedBytes), { mode: 0o600 }));
    const stored = readSignIn<SignIn>(file);
    const changed = await change(stored);
    if (changed === stored) rmSync(draft, { force: true });
    else {
      // The text goes over the reserved spaces, and JSON allows those that are left after it.
      storing(draft, () => writeFileSync(draft, JSON.stringify(changed), { flag: "r+" }));
      publish(draft, file);
    }
    return changed;
  });
}

/** Deletes a server's sign-ins, for every address that it has had. Returns whether it had any. */
export async function removeSignIns(folder: string): Promise<boolean> {
  if (!existsSync(folder)) return false;
  return whileLocked(folder, async () =>
    storing(folder, () => {
      const names = readdirSync(folder).filter((name) => name !== signInLock);
      // A draft goes before its file, or a kill could leave it to bring the sign-in back.
      for (const name of names.toSorted().reverse()) rmSync(join(folder, name), { force: true });
      syncFolder(folder);
      return names.some((name) => name.endsWith(".json"));
    }),
  );
}

function publish(draft: string, file: string): void {
  storing(file, () => {
    writeFileSync(draft, "", { flag: "r+", flush: true });
    renameSync(draft, file);
    syncFolder(dirname(file));
  });
}

/** Locks through SQLite, whose lock works everywhere and is freed when its process dies. */
async function whileLocked<T>(folder: string, work: () => Promise<T>): Promise<T> {
  const file = join(folder, signInLock);
  const { db } = storing(file, () => {
    if (mkdirSync(folder, { recursive: true, mode: 0o700 })) {
      syncFolder(dirname(folder));
      syncFolder(dirname(dirname(folder)));
    }
    return new DatabaseHandle(file, {});
  });
  try {
    await untilUnlocked(file, () =>
      storing(file, () => db.exec("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE")),
    );
    return await work();
  } finally {
    db.close();
  }
}
