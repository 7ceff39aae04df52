// The last few minutes of the commits that one machine has made to a cluster, kept in its home.
// NATS acknowledges a write before it is on disk, so it can restart without some. tail.ts records
// each commit here, and lost-commits.ts stores again those that NATS has lost.
//
// Each stream has a folder, with a file for each minute and a line for each commit. The files are
// not synced, so they cover a power cut of NATS's computers, and not one that this machine shares.
import { appendFileSync, existsSync, mkdirSync } from "node:fs";
import { readdir, readFile, rm, rmdir } from "node:fs/promises";
import { join } from "node:path";
import { messageOf, systemCode } from "../../protocol/errors.ts";
import { otherOwnerOf } from "../home/owner.ts";
import { storageError } from "../stream/storage-error.ts";
import { type Stream, streamKinds } from "../stream/transcript.ts";
import { type CommitBody, streamNameOf, subjectOf } from "./commit.ts";

/** A commit that NATS has acknowledged. */
export interface RecentCommit {
  /** The commit's id, which stays the same when the commit is stored again. */
  id: string;
  /** The id of the commit before it, or "" for a stream's first. */
  parent: string;
  epoch: number;
  /** `seq` and `nonce` identify the message that held the commit when it was recorded. */
  seq: number;
  nonce: string;
  /**
   * Set on the first page of a rewritten stream: the ids of the commits that the rewrite replaced, and
   * the id of its last page.
   */
  rewrite?: { replaced: string[]; lastPage: string };
  batch(): CommitBody;
}

const minuteMs = 60_000;
/** NATS syncs every two minutes by default. */
const keptMinutes = 5;
const [newline, tab] = [10, 9];

export class RecentCommits {
  readonly #home: string;
  readonly #root: string;
  #failing = false;

  constructor(home: string, deployment: string) {
    this.#home = home;
    this.#root = join(home, "recent", deployment);
  }

  /**
   * Returns a stream's folder. A capital gets a plus sign, because some file systems take "A" and
   * "a" for the same name.
   */
  folderOf(stream: Stream): string {
    return join(this.#root, subjectOf(stream).replace(/[A-Z]/g, "+$&"));
  }

  /**
   * Records a commit. This never throws, because the commit has been made whether or not it can be
   * recorded.
   */
  record(stream: Stream, header: Omit<RecentCommit, "batch">, batch: CommitBody): void {
    // The home's owner could not read root's files, and so could not use the stream.
    if (otherOwnerOf(this.#home) !== undefined) return;
    const folder = this.folderOf(stream);
    try {
      if (!existsSync(folder)) {
        // A command such as `fork` may run where there is no home, and must not create one.
        if (!existsSync(this.#home)) return;
        mkdirSync(folder, { recursive: true, mode: 0o700 });
      }
      // The first newline ends a line that a kill has cut short. The last tab marks a whole one.
      const line = `\n${JSON.stringify(header)}\t${JSON.stringify(batch)}\t`;
      appendFileSync(join(folder, String(thisMinute())), line, { mode: 0o600 });
      this.#failing = false;
    } catch (error) {
      const risk = "If NATS loses its last writes, this machine cannot store them again";
      if (!this.#failing) console.error(`Cannot write ${folder}: ${messageOf(error)}. ${risk}.`);
      this.#failing = true;
    }
  }

  /** Returns the commit that was recorded last, unless a kill has cut its line short. */
  async latest(stream: Stream): Promise<RecentCommit | undefined> {
    const folder = this.folderOf(stream);
    const minute = (await minutesIn(folder)).at(-1);
    if (minute === undefined) return undefined;
    const bytes = await bytesOf(folder, minute);
    const [commit] = commitsIn(bytes.subarray(bytes.lastIndexOf(newline) + 1));
    return commit;
  }

  /** Returns the commits, oldest first. */
  async read(stream: Stream): Promise<RecentCommit[]> {
    const folder = this.folderOf(stream);
    // A commit that was stored again keeps its order, and takes its new `seq` and `nonce`.
    const commits = new Map<string, RecentCommit>();
    for (const minute of await minutesIn(folder))
      for (const commit of commitsIn(await bytesOf(folder, minute))) commits.set(commit.id, commit);
    return [...commits.values()];
  }

  async streams(): Promise<Stream[]> {
    const names = await readdir(this.#root).catch(ifMissing(this.#root, []));
    return names.flatMap((each) => {
      const [word, name] = each.replaceAll("+", "").split(".");
      const kind = streamKinds.find((known) => known === word);
      return kind && name ? [{ kind, name: streamNameOf(name) }] : [];
    });
  }

  /** Deletes the files that are too old to be needed. Call it only once NATS has the whole stream. */
  async prune(stream: Stream): Promise<void> {
    const folder = this.folderOf(stream);
    const minutes = await minutesIn(folder);
    const old = minutes.filter((minute) => minute < thisMinute() - keptMinutes);
    for (const minute of old) await rm(join(folder, String(minute)), { force: true });
    // `rmdir` fails if a writer has just begun another file, and then the folder is still needed.
    if (old.length === minutes.length) await rmdir(folder).catch(() => {});
  }

  async forget(stream: Stream): Promise<void> {
    const folder = this.folderOf(stream);
    await rm(folder, { recursive: true, force: true }).catch(ifMissing(folder, undefined));
  }
}

function thisMinute(): number {
  return Math.floor(Date.now() / minuteMs);
}

async function minutesIn(folder: string): Promise<number[]> {
  const names = await readdir(folder).catch(ifMissing(folder, []));
  return names
    .map(Number)
    .filter(Number.isSafeInteger)
    .sort((a, b) => a - b);
}

function bytesOf(folder: string, minute: number): Promise<Buffer> {
  const file = join(folder, String(minute));
  return readFile(file).catch(ifMissing(file, Buffer.alloc(0)));
}

function ifMissing<T>(file: string, value: T): (error: unknown) => T {
  return (error) => {
    if (/^(ENOENT|ENOTDIR)$/.test(systemCode(error))) return value;
    throw storageError(error, file);
  };
}

/**
 * Parses a file, and skips any line that a kill has cut short or in which a power cut has left
 * zeros.
 */
function* commitsIn(bytes: Buffer): Iterable<RecentCommit> {
  for (let start = 0, end = 0; start < bytes.length; start = end + 1) {
    end = bytes.indexOf(newline, start);
    if (end < 0) end = bytes.length;
    const line = bytes.subarray(start, end);
    const [first, last] = [line.indexOf(tab), line.lastIndexOf(tab)];
    if (first === last || line.subarray(0, last).includes(0)) continue;
    const batch = (): CommitBody => JSON.parse(line.toString("utf8", first + 1, last));
    yield { ...JSON.parse(line.toString("utf8", 0, first)), batch };
  }
}
