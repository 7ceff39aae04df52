// One pass of `retention`, which `logos gc` makes at once and a running system from time to time. It
// removes idle sessions, and then shortens the streams that would otherwise grow for ever. Each step
// is whole in itself, so a pass that is killed leaves the rest to the next.
import { hasCode, messageOf } from "../../protocol/errors.ts";
import { listingKeyOf, type SummaryQuery } from "../../store/index/summary.ts";
import { planShortening } from "../../store/plugin/shorten.ts";
import { listSummaries } from "../../store/session/listing.ts";
import { planRemoval, restingStatuses } from "../../store/session/remove.ts";
import { describeStream, type Stream, sessionStream } from "../../store/stream/transcript.ts";
import { planEventRewrite } from "../../store/system/event-rewrites.ts";
import type { ForgetOrder } from "../../store/system/forgetting.ts";
import { dropOldRemovals, findOldRemovals } from "../../store/system/removal-history.ts";
import { removalStream } from "../../store/system/removals.ts";
import type { Retention } from "../specs.ts";
import { findStaleLogs } from "./home-files.ts";
import { type ForgettingSystem, streamsOf } from "./system.ts";

/** How many sessions one removal takes, not counting their sub-agents. */
const batchSessions = 500;
const maxListedSessions = 10_000;

export type GcReport = {
  dryRun: boolean;
  /** How many sessions were removed, sub-agents included. `removed` has the first 10,000 ids. */
  sessions: number;
  removed: string[];
  /** The streams that were shortened, and how many entries each lost. */
  shortened: (Stream & { entries: number })[];
  /** How many logs and spool files were deleted. */
  files: number;
  /** A message for each step that failed. The other steps were made. */
  problems: string[];
};

/** Makes a pass. Without `force`, a stream is left until enough of it can go. */
export function applyRetention(
  system: ForgettingSystem,
  retention: Retention,
  force: boolean,
): Promise<GcReport> {
  return new Pass(system, force, system).run(retention);
}

/** Reports what `logos gc` would do. It claims no stream, so it is safe beside a running system. */
export function previewRetention(reader: Reader, retention: Retention): Promise<GcReport> {
  return new Pass(reader, true).run(retention);
}

type Reader = Pick<ForgettingSystem, "home" | "transcript">;

class Pass {
  readonly #reader: Reader;
  readonly #force: boolean;
  /** Undefined in a dry run. */
  readonly #system: ForgettingSystem | undefined;
  readonly #report: GcReport;

  constructor(reader: Reader, force: boolean, system?: ForgettingSystem) {
    this.#reader = reader;
    this.#force = force;
    this.#system = system;
    const dryRun = system === undefined;
    this.#report = { dryRun, sessions: 0, removed: [], shortened: [], files: 0, problems: [] };
  }

  /** Sessions and files go first, since on a full disk they make room for the rest. */
  async run({ sessionsMs, undoMs = sessionsMs, eventsMs }: Retention): Promise<GcReport> {
    const now = Date.now();
    if (sessionsMs) await this.#step("Idle sessions", () => this.#removeIdle(now - sessionsMs));
    await this.#step("Old logs", () => this.#deleteFiles());
    await this.#step("Old events", () => this.#shortenEvents(eventsMs && now - eventsMs));
    if (undoMs) await this.#step("Old calls", () => this.#shortenPlugins(now - undoMs));
    return this.#report;
  }

  /** Resolves to whether the step succeeded. One that fails must not keep the others from running. */
  async #step(what: string, work: () => Promise<unknown>): Promise<boolean> {
    try {
      await work();
      return true;
    } catch (error) {
      if (hasCode(error, "stopping")) throw error;
      this.#report.problems.push(`${what} could not all be deleted: ${messageOf(error)}`);
      return false;
    }
  }

  async #removeIdle(idleBefore: number): Promise<void> {
    const { transcript } = this.#reader;
    const report = this.#report;
    await this.#system?.finishRemoval();
    const query: SummaryQuery = {
      order: "oldest",
      updatedBefore: idleBefore,
      states: restingStatuses,
      limit: batchSessions,
    };
    for (;;) {
      const page = await listSummaries(transcript, query);
      const sessions: string[] = [];
      for (const { id, dueAt, parent } of page) {
        // A sub-agent goes with its parent, unless it was imported or forked without one.
        const isOwned = parent !== undefined && (await transcript.has(sessionStream(parent)));
        if (dueAt === undefined && !isOwned) sessions.push(id);
      }
      const removed = sessions.length > 0 ? await this.#remove(sessions, idleBefore) : [];
      report.sessions += removed.length;
      report.removed.push(...removed.slice(0, maxListedSessions - report.removed.length));
      const last = page[batchSessions - 1];
      if (!last) return;
      query.after = listingKeyOf(last, query.order);
    }
  }

  async #remove(sessions: string[], idleBefore: number): Promise<string[]> {
    if (this.#system) return this.#system.remove({ sessions, idleBefore });
    const removal = await planRemoval(this.#reader.transcript, { sessions, idleBefore });
    return removal.sessions.map(({ name }) => name);
  }

  async #deleteFiles(): Promise<void> {
    // With no stream named, this deletes only the blobs that nothing uses.
    await this.#system?.transcript.scrub();
    this.#report.files = this.#system
      ? await this.#system.cleanHomes({})
      : (await findStaleLogs(this.#reader, new Set(this.#report.removed))).length;
  }

  /** With no `before`, this only drops the observer's positions in sessions that are gone. */
  async #shortenEvents(before: number | undefined): Promise<void> {
    for (const stream of await streamsOf(this.#reader.transcript, "event"))
      await this.#shorten(stream, { before, force: this.#force });
  }

  /**
   * A removal's record has the ids by which an erasure finds that session's calls. It is therefore
   * dropped only once every plugin has erased whatever it still has of those calls.
   */
  async #shortenPlugins(before: number): Promise<void> {
    const { transcript } = this.#reader;
    const old = await findOldRemovals(transcript, before, this.#force);
    // A session that was imported again after its removal still uses its old ids.
    const existing = new Set(old ? await transcript.list("session") : []);
    const erase = old?.sessions.filter(({ name }) => !existing.has(name));
    let isComplete = true;
    for (const stream of await streamsOf(transcript, "plugin")) {
      if (!(await this.#shorten(stream, { before, force: this.#force, erase }))) isComplete = false;
    }
    if (!old || !isComplete) return;
    if (this.#system) await dropOldRemovals(transcript, old);
    this.#report.shortened.push({ ...removalStream, entries: old.entries });
  }

  /** Resolves to whether all of the order was carried out. */
  async #shorten(stream: Stream, order: ForgetOrder): Promise<boolean> {
    let isSettled = true;
    const succeeded = await this.#step(`Old entries of the ${describeStream(stream)}`, async () => {
      const { entries, unreached = [] } = this.#system
        ? await this.#system.forgetIn(stream, order)
        : { entries: await this.#countDropped(stream, order) };
      if (entries > 0) this.#report.shortened.push({ ...stream, entries });
      isSettled = !unreached.some(({ kind }) => kind === "unsettled");
    });
    return succeeded && isSettled;
  }

  async #countDropped(stream: Stream, { before, force }: ForgetOrder): Promise<number> {
    const { transcript } = this.#reader;
    if (before === undefined) return 0;
    const planning =
      stream.kind === "plugin"
        ? planShortening(transcript, stream.name, { before, force })
        : planEventRewrite(transcript, stream, { before, force });
    return (await planning).entries;
  }
}
