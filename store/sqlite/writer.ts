// The writer of one stream on a single machine. Each change is one commit that also checks the
// writer's epoch. The high-water mark and the mirror are written after it.
import { existsSync, rmSync } from "node:fs";
import { dirname } from "node:path";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { usingReserve } from "../home/reserve.ts";
import { committedAt, type SessionSummary } from "../index/summary.ts";
import { storedLine } from "../stream/large-values.ts";
import { reading, storing } from "../stream/storage-error.ts";
import {
  type Attachments,
  type Body,
  type CommitExtras,
  type Entry,
  type Rewrite,
  stamp,
  takenOver,
  type Writer,
} from "../stream/transcript.ts";
import type { Blobs } from "./blobs.ts";
import type { DatabaseHandle } from "./connection/handle.ts";
import { untilUnlocked } from "./connection/lock-wait.ts";
import type { WriteConnection } from "./connection/write-connection.ts";
import { deleteUnusedBlobs, shrinkFile } from "./free-space.ts";
import { IndexKeeper } from "./index-keeper.ts";
import type { StreamFiles } from "./layout.ts";
import { HighWaterWriter } from "./mirror/high-water.ts";
import { copiesSetAside, MirrorWriter, mirrorSize, repairMirror } from "./mirror/mirror.ts";
import { commitTo, type TableFiles, tableOf } from "./table-files.ts";
import type { MirrorPosition, Table } from "./tables/table.ts";

/** While a turn only goes on, its summary is written no more often than this. */
const summaryEveryMs = 5000;
/** After an attachment of this size, the file is shrunk once something has been released. */
const largeAttachmentChars = 1024 * 1024;

/** `header` is the first line, if the claim has created the stream. */
export type Claim = { key: number; epoch: number; last: MirrorPosition; header?: string };
type SqliteWriterDeps = { tables: TableFiles; blobs: Blobs; connection: WriteConnection };

export class SqliteWriter implements Writer {
  readonly epoch: number;
  readonly #files: StreamFiles;
  readonly #deps: SqliteWriterDeps;
  readonly #key: number;
  readonly #index: IndexKeeper;
  readonly #highWater: HighWaterWriter | undefined;
  readonly #mirror: MirrorWriter;
  readonly #queue = new SerialQueue();
  /** The last entry that this writer knows to be committed. */
  #last: MirrorPosition;
  #summary: SessionSummary | undefined;
  readonly #largeAttachments = new Set<string>();
  #isClosed = false;

  private constructor(files: StreamFiles, { key, epoch, last }: Claim, deps: SqliteWriterDeps) {
    this.epoch = epoch;
    this.#files = files;
    this.#deps = deps;
    this.#key = key;
    this.#mirror = new MirrorWriter(files.mirror);
    this.#last = last;
    this.#index = new IndexKeeper(files, deps.blobs);
    this.#highWater =
      files.highWater === undefined ? undefined : new HighWaterWriter(files.highWater);
  }

  /** The writer releases `deps.connection` when it is closed. */
  static async open(files: StreamFiles, claim: Claim, deps: SqliteWriterDeps): Promise<Writer> {
    const writer = new SqliteWriter(files, claim, deps);
    const { header, last } = claim;
    if (header) writer.#index.expect([JSON.parse(header)]);
    await writer.#updateCopies(() =>
      header ? writer.#mirror.extend(0, [header]) : mirrorSize(files.mirror) === last.end,
    );
    return writer;
  }

  append<B extends Body>(bodies: B[], extras: CommitExtras = {}): Promise<Entry<B>[]> {
    const changes = new AttachmentChanges(extras);
    return this.#queue.run(async () => {
      const start = this.#last;
      const entries = stamp(bodies, start.seq, this.epoch);
      const blobs = new Map<string, Buffer>();
      const lines = entries.map((entry) => storedLine(entry, blobs));
      const summary = extras.summary && committedAt(extras.summary, entries[0]?.at);
      const changesSummary = lines.length > 0 && !!this.#files.shared && !this.#onlyGoesOn(summary);
      this.#index.expect(entries);
      this.#last = await this.#commit(
        blobs,
        (table) => {
          changes.apply(table);
          const last = table.insert(lines);
          if (changesSummary) this.#index.recordChange(table, summary);
          else this.#index.keepUp(table, last.seq);
          return last;
        },
        (table, last) =>
          lines.length > 0 ? table.line(last.seq) === lines.at(-1) : changes.isIn(table),
      );
      if (changesSummary) this.#summary = summary;
      this.#index.markChange();
      await this.#updateCopies(() => this.#mirror.extend(start.end, lines));
      if (this.#releasesLargeAttachment(changes)) await shrinkFile(this.#deps.connection);
      return entries;
    });
  }

  attachment(key: string): Promise<Json | undefined> {
    return this.#queue.run(() =>
      this.#read((table) => {
        const value = table.attachment(key);
        return value === undefined ? undefined : JSON.parse(value);
      }),
    );
  }

  /** A checkpoint is not synced, since it can be lost. */
  saveCheckpoint(checkpoint: string): Promise<void> {
    const work = (handle: DatabaseHandle): void =>
      this.#ownTable(handle).saveCheckpoint(checkpoint);
    return this.#queue.run(() => commitTo(this.#connection, { durability: "process", work }));
  }

  rewrite({ replace, startAt = 0, ...attachments }: Rewrite): Promise<void> {
    const { tables, blobs: homeBlobs, connection } = this.#deps;
    const changes = new AttachmentChanges(attachments);
    const blobs = new Map<string, Buffer>();
    const lines = new Map(replace.map((entry) => [entry.seq, storedLine(entry, blobs)]));
    let usedBefore: string[] = [];
    const work = (table: Table): MirrorPosition => {
      // Old copies would look like commits that the table has lost, so they go first.
      this.#deleteCopies();
      if (usedBefore.length === 0) usedBefore = table.blobs();
      changes.apply(table);
      table.rewrite(lines, startAt);
      this.#index.followRewrite(table, startAt, replace);
      return table.last();
    };
    return this.#queue.run(async () => {
      try {
        this.#last = await usingReserve(tables.layout.home, () => this.#commit(blobs, work));
        this.#summary = undefined;
        // Another process may have repaired the mirror from the old rows meanwhile.
        this.#deleteCopies();
        await shrinkFile(connection);
        if (usedBefore.length > 0) await deleteUnusedBlobs(tables.layout, homeBlobs, usedBefore);
      } finally {
        await this.#updateCopies(() => existsSync(this.#files.mirror));
      }
    });
  }

  close(): Promise<void> {
    return this.#queue.run(async () => {
      if (this.#isClosed) return;
      this.#isClosed = true;
      this.#highWater?.close();
      this.#mirror.close();
      this.#deps.connection.release();
    });
  }

  get #connection(): WriteConnection {
    if (!this.#isClosed) return this.#deps.connection;
    throw new LogosError("storage_failed", `${this.#files.table} was used after it was closed.`);
  }

  #commit<T>(
    blobs: Map<string, Buffer>,
    work: (table: Table) => T,
    isStored?: (table: Table, result: T) => boolean,
  ): Promise<T> {
    const { durability } = this.#deps.tables;
    const commit = (): Promise<T> =>
      commitTo(this.#connection, {
        durability,
        work: (handle) => work(this.#ownTable(handle)),
        isStored: (handle, result) => {
          const table = tableOf(handle, this.#files);
          return table?.key === this.#key && !!isStored?.(table, result);
        },
      });
    return blobs.size > 0 ? this.#deps.blobs.storeFor(blobs, durability, commit) : commit();
  }

  #read<T>(work: (table: Table) => T): Promise<T> {
    const { table: file, stream } = this.#files;
    const read = (handle: DatabaseHandle): T => {
      const table = tableOf(handle, this.#files);
      if (table?.key !== this.#key) throw takenOver(stream);
      return work(table);
    };
    return untilUnlocked(file, () => reading(file, () => this.#connection.read(read)));
  }

  /** Returns the stream's rows, if they are still this writer's and end where it left them. */
  #ownTable(handle: DatabaseHandle): Table {
    const { stream, table: file } = this.#files;
    const table = tableOf(handle, this.#files);
    if (table?.key !== this.#key) throw takenOver(stream);
    const { seq } = table.last();
    if (seq < this.#last.seq) {
      const cause = `${file} lost entries while it was open, as when its -wal file is removed.`;
      throw new LogosError(
        "fenced",
        `${cause} Restart Logos, which recovers them from the mirror.`,
      );
    }
    if (table.epoch !== this.epoch || seq > this.#last.seq) throw takenOver(stream);
    return table;
  }

  /** Whether the stored summary still shows all that matters: that the same turn is unfinished. */
  #onlyGoesOn(next: SessionSummary | undefined): boolean {
    const stored = this.#summary;
    if (stored?.state !== "unfinished" || next?.state !== "unfinished") return false;
    return (
      next.turns === stored.turns && Math.abs(next.updatedAt - stored.updatedAt) < summaryEveryMs
    );
  }

  #releasesLargeAttachment({ attached, released }: AttachmentChanges): boolean {
    const wereLarge = released.filter((key) => this.#largeAttachments.delete(key));
    for (const [key, value] of attached)
      if (value.length >= largeAttachmentChars) this.#largeAttachments.add(key);
    return wereLarge.length > 0;
  }

  #deleteCopies(): void {
    const { mirror, highWater } = this.#files;
    const copies = [...copiesSetAside([mirror]), ...(highWater ? [highWater] : []), mirror];
    const present = copies.filter(existsSync);
    this.#highWater?.close();
    this.#mirror.close();
    for (const file of present) storing(file, () => rmSync(file, { force: true }));
    this.#deps.tables.syncFolders(present.map((file) => dirname(file)));
  }

  /** Writes the high-water mark, and repairs the mirror unless `bringUpToDate` returns true. */
  async #updateCopies(bringUpToDate: () => boolean): Promise<void> {
    this.#highWater?.write(this.#last);
    try {
      if (bringUpToDate()) return;
      await repairMirror(this.#files.mirror, (after) => this.#read((table) => table.page(after)));
    } catch {
      // The commit stands whatever becomes of the mirror, and the next append repairs it.
    }
  }
}

/** The attachments of one commit, as they were when it was asked for. */
class AttachmentChanges {
  readonly attached: Map<string, string>;
  readonly released: string[];

  constructor({ attach = [], release = [] }: Attachments) {
    this.attached = new Map(attach.map(([key, value]) => [key, JSON.stringify(value)]));
    this.released = release;
  }

  apply(table: Table): void {
    for (const key of this.released) table.release(key);
    for (const [key, value] of this.attached) table.attach(key, value);
  }

  isIn(table: Table): boolean {
    const keys = [...this.released, ...this.attached.keys()];
    return keys.every((key) => table.attachment(key) === this.attached.get(key));
  }
}
