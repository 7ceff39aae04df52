// A home's blobs, which hold large values by their SHA-256 hash, one to a file. A blob is on the disk
// before the entry that names it, and is deleted once no entry does.
//
// A writer and a deleter share no lock. The writer leaves a pin until its entry is committed. The
// deleter first moves the blob aside, and then looks for pins and entries. So either the deleter
// sees the writer, or the writer finds the blob gone and writes it again.
import {
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { open } from "node:fs/promises";
import { dirname, join } from "node:path";
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError, systemCode } from "../../protocol/errors.ts";
import { syncFolder } from "../home/folder-sync.ts";
import { hashOf } from "../stream/large-values.ts";
import { storageError, storing } from "../stream/storage-error.ts";
import type { Durability } from "./connection/handle.ts";
import { filesIn } from "./layout.ts";

const hashPattern = /^[0-9a-f]{64}$/;
/** A pin this old has outlived its process, even if another process now has that pid. */
const maxPinAgeMs = 24 * 3_600_000;

/** A file in `pending/`: a pin, a blob that is being written, or one that has been moved aside. */
type PendingFile = { path: string; hash: string; pid: number; role: string };

export class Blobs {
  readonly #folder: string;
  readonly #pending: string;

  constructor(folder: string) {
    this.#folder = folder;
    this.#pending = join(folder, "pending");
  }

  /** Stores blobs, and keeps them from being deleted until `commit` has ended. */
  async storeFor<T>(
    blobs: Map<string, Buffer>,
    durability: Durability,
    commit: () => Promise<T>,
  ): Promise<T> {
    const pins: string[] = [];
    try {
      for (const [hash, bytes] of blobs) {
        const pin = this.#pendingPath(hash, "pin");
        pins.push(pin);
        await this.#store(hash, bytes, pin, durability).catch((error) => {
          throw storageError(error, join(this.#folder, hash));
        });
      }
      return await commit();
    } finally {
      for (const pin of pins) rmSync(pin, { force: true });
    }
  }

  /** Returns a blob's bytes, or undefined if it is missing. Throws if it is damaged. */
  find(hash: string): Buffer | undefined {
    if (!hashPattern.test(hash)) return undefined;
    const file = join(this.#folder, hash);
    const aside = (): Buffer | undefined =>
      this.#pendingFiles("aside", hash)
        .map(({ path }) => readIfThere(path))
        .find(Boolean);
    // A deleter may move the blob aside and back while this looks for it.
    const bytes = readIfThere(file) ?? aside() ?? readIfThere(file);
    if (!bytes || hashOf(bytes) === hash) return bytes;
    throw new LogosError(
      "bad_transcript",
      `The blob ${file} is damaged. Put it back from a backup.`,
    );
  }

  text(hash: string): string {
    const bytes = this.find(hash);
    if (bytes) return bytes.toString();
    const file = join(this.#folder, hash);
    throw new LogosError(
      "bad_transcript",
      `The blob ${file} is missing. Put it back from a backup.`,
    );
  }

  list(): string[] {
    const aside = this.#pendingFiles("aside").map(({ hash }) => hash);
    return [
      ...new Set([...filesIn(this.#folder).filter((name) => hashPattern.test(name)), ...aside]),
    ];
  }

  /** Deletes those of the blobs that `unusedAmong` returns, and whatever killed processes have left. */
  async deleteUnused(
    hashes: string[],
    unusedAmong: (hashes: string[]) => Promise<string[]>,
  ): Promise<void> {
    storing(this.#pending, () => this.#clearAbandoned());
    const aside = new Map<string, string>();
    for (const hash of await unusedAmong(hashes)) {
      const path = this.#pendingPath(hash, "aside");
      if (storing(path, () => moveIfThere(join(this.#folder, hash), path))) aside.set(hash, path);
    }
    let unused: string[] = [];
    try {
      const pinned = this.#pendingFiles("pin").map(({ hash }) => hash);
      unused = await unusedAmong([...aside.keys()].filter((hash) => !pinned.includes(hash)));
    } finally {
      for (const [hash, path] of aside) {
        if (unused.includes(hash)) rmSync(path, { force: true });
        else moveIfThere(path, join(this.#folder, hash));
      }
    }
  }

  async #store(hash: string, bytes: Buffer, pin: string, durability: Durability): Promise<void> {
    const isSynced = durability === "synced";
    const file = join(this.#folder, hash);
    mkdirSync(this.#pending, { recursive: true, mode: 0o700 });
    writeFileSync(pin, "");
    // A blob that is there may have been damaged, so its bytes are compared.
    if (!readIfThere(file)?.equals(bytes)) {
      const partial = this.#pendingPath(hash, "partial");
      const handle = await open(partial, "wx", 0o600);
      try {
        await handle.writeFile(bytes);
        if (isSynced) await handle.sync();
        renameSync(partial, file);
      } finally {
        await handle.close();
        rmSync(partial, { force: true });
      }
    }
    // The process that wrote the blob may not have lived to sync its name.
    if (isSynced) for (const folder of [this.#folder, dirname(this.#folder)]) syncFolder(folder);
  }

  #clearAbandoned(): void {
    for (const { path, hash, pid, role } of this.#pendingFiles()) {
      const changedAt = statSync(path, { throwIfNoEntry: false })?.ctimeMs ?? Date.now();
      if (isRunning(pid) && Date.now() - changedAt < maxPinAgeMs) continue;
      if (role === "aside") moveIfThere(path, join(this.#folder, hash));
      else rmSync(path, { force: true });
    }
  }

  #pendingPath(hash: string, role: "pin" | "partial" | "aside"): string {
    return join(this.#pending, [hash, process.pid, uniqueId(), role].join("."));
  }

  #pendingFiles(wantedRole?: string, wantedHash?: string): PendingFile[] {
    return filesIn(this.#pending).flatMap((name) => {
      const [hash = "", pid, , role = ""] = name.split(".");
      const isWanted = role === (wantedRole ?? role) && hash === (wantedHash ?? hash);
      const path = join(this.#pending, name);
      return isWanted && hashPattern.test(hash) ? [{ path, hash, pid: Number(pid), role }] : [];
    });
  }
}

function readIfThere(file: string): Buffer | undefined {
  try {
    return readFileSync(file);
  } catch (error) {
    if (systemCode(error) === "ENOENT") return undefined;
    throw storageError(error, file, "read");
  }
}

function moveIfThere(from: string, to: string): boolean {
  if (!existsSync(from)) return false;
  mkdirSync(dirname(to), { recursive: true, mode: 0o700 });
  try {
    renameSync(from, to);
    return true;
  } catch (error) {
    if (systemCode(error) === "ENOENT") return false;
    throw error;
  }
}

function isRunning(pid: number): boolean {
  try {
    // Signal 0 is not sent. It only asks whether the process exists.
    return pid > 0 && process.kill(pid, 0);
  } catch (error) {
    return systemCode(error) === "EPERM";
  }
}
