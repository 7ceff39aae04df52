// The session index of a single machine, which is spread over the files that sessions share. Each
// file's part is trusted only if it is whole and has not gone back in time. Otherwise all of that
// file's sessions count as outdated.
import { existsSync } from "node:fs";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import {
  type SessionSummary,
  type SummaryIndex,
  type SummaryQuery,
  selectSummaries,
} from "../index/summary.ts";
import { sessionStream } from "../stream/transcript.ts";
import type { Blobs } from "./blobs.ts";
import type { DatabaseHandle } from "./connection/handle.ts";
import { IndexKeeper, markedChanges, soundIndexState } from "./index-keeper.ts";
import { type SharedFile, sharedFileNumber } from "./layout.ts";
import { commitTo, readTableFile, type TableFiles, tableOf } from "./table-files.ts";
import {
  type IndexState,
  indexStateOf,
  querySummaries,
  resetIndex,
  setIndexState,
  setSummary,
} from "./tables/index-tables.ts";
import { namesIn } from "./tables/table.ts";

export class SqliteSummaryIndex implements SummaryIndex {
  readonly #tables: TableFiles;
  readonly #blobs: Blobs;
  #isUpgraded = false;

  constructor(tables: TableFiles, blobs: Blobs) {
    this.#tables = tables;
    this.#blobs = blobs;
  }

  /** Lists the sessions that the shared files hold. */
  async storedNames(): Promise<string[]> {
    const names: string[][] = [];
    for (const shared of this.#tables.layout.sharedFiles)
      names.push((await readShared(shared, namesIn)) ?? []);
    return names.flat();
  }

  async outdated(): Promise<string[]> {
    const { layout } = this.#tables;
    const outdated: string[][] = [];
    let onDisk: string[] | undefined;
    for (const shared of layout.sharedFiles) {
      this.#tables.keepOpenToRead(shared);
      const found = await readShared(shared, (handle, state) => ({
        names: state
          ? handle.values<string>("SELECT name FROM streams WHERE has_summary = 0")
          : namesIn(handle),
        stored: state?.isComplete ? undefined : new Set(namesIn(handle)),
      }));
      outdated.push(found?.names ?? []);
      if (found && !found.stored) continue;
      // A session that is on the disk but not in this file is in format 1, or has only its mirror left.
      onDisk ??= layout.namesOnDisk("session");
      const missing = onDisk.filter(
        (name) => sharedFileNumber(name) === shared.number && !found?.stored?.has(name),
      );
      outdated.push(missing);
      // If this cannot be stored, the next listing only looks at the disk again.
      if (found && missing.length === 0) await this.#markComplete(shared).catch(() => {});
    }
    return outdated.flat();
  }

  async update(summary: SessionSummary): Promise<boolean> {
    // A listing must not upgrade a home, since its user may only be looking.
    this.#isUpgraded ||= !(await this.#tables.isInFormat1());
    if (!this.#isUpgraded) return false;
    const files = this.#tables.layout.filesOf(sessionStream(summary.id));
    const work = (handle: DatabaseHandle): boolean => {
      const table = tableOf(handle, files);
      if (table?.last().seq !== summary.seq) return false;
      // The session may have been removed, and another made that is just as long.
      if (JSON.parse(table.line(summary.seq) ?? "").at !== summary.entryAt) return false;
      new IndexKeeper(files, this.#blobs).catchUp(table);
      setSummary(table, summary);
      return true;
    };
    return this.#tables.commit(files, { work }, "process");
  }

  async query(query: SummaryQuery): Promise<SessionSummary[]> {
    const found: SessionSummary[][] = [];
    for (const shared of this.#tables.layout.sharedFiles) {
      // `outdated` lists the sessions of a file that cannot be read at all, but knows of no other damage.
      let wasOpened = false;
      const read = (handle: DatabaseHandle, state?: IndexState): SessionSummary[] => {
        wasOpened = true;
        return state ? querySummaries(handle, query) : [];
      };
      const summaries = await readShared(shared, read);
      if (wasOpened && !summaries)
        throw new LogosError("bad_transcript", `The index in ${shared.table} is damaged.`);
      found.push(summaries ?? []);
    }
    return selectSummaries(found.flat(), query);
  }

  /** Empties the index, so that the next listing builds it again. */
  async reset(): Promise<void> {
    for (const shared of this.#tables.layout.sharedFiles.filter(({ table }) => existsSync(table)))
      await this.#change(shared, (handle) => resetIndex(handle, "session"));
  }

  #markComplete(shared: SharedFile): Promise<void> {
    return this.#change(shared, (handle) =>
      setIndexState(handle, { ...soundIndexState(handle, shared), isComplete: 1 }),
    );
  }

  async #change(shared: SharedFile, work: (handle: DatabaseHandle) => void): Promise<void> {
    const connection = await this.#tables.openShared(shared);
    await commitTo(connection, { durability: "process", work }).finally(() => connection.release());
  }
}

/**
 * Runs `work` on a shared file, with its index's state if that can be trusted. A file that is damaged
 * or in a later format counts as empty, and reading each of its sessions then gives the reason.
 */
async function readShared<T>(
  shared: SharedFile,
  work: (handle: DatabaseHandle, state: IndexState | undefined) => T,
): Promise<T | undefined> {
  const changes = markedChanges(shared);
  try {
    return await readTableFile(shared.table, (handle) => {
      const state = indexStateOf(handle);
      return work(handle, state && state.changes >= changes ? state : undefined);
    });
  } catch (error) {
    if (!hasCode(error, "bad_transcript")) throw error;
    return undefined;
  }
}
