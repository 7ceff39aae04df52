// The record of the schedules: what each is, how far it has fired, and its last firings. A _slot_ is a time at
// which a schedule is due. The supervisor's `Scheduler` is the stream's writer.
import { ownerScopeOf } from "../plugin/owner-scope.ts";
import type { Profile } from "../session/profile.ts";
import { StreamShortened, StreamState } from "../stream/stream-state.ts";
import type { Entry, Stream, Transcript } from "../stream/transcript.ts";
import { nameTestOf, type RemovedSession } from "./removals.ts";

export const scheduleStream: Stream = { kind: "assembly", name: "schedules" };

/** A schedule has either a `cron` or one time `at`. Its firings share `session`, or else each has a new one. */
export type ScheduleDefinition = {
  cron?: string;
  timezone?: string;
  at?: number;
  prompt: string;
  session?: string;
  profile: Profile;
  missed: "skip" | "latest" | "all";
  maxMissed: number;
  graceMs: number;
  overlap: "allow" | "skip" | "wait";
};

export type ScheduleSource = "config" | "api" | "reminder";

/** A slot whose prompt is sent to `session` under `key`. With `sent`, the session has taken it, or has refused it with `error`. */
export type Firing = {
  slot: number;
  session: string;
  key: string;
  manual?: true;
  sent?: true;
  error?: string;
};

/** With `missed`, the slots up to this one were passed over. With `overlap`, this one was. */
export type Skip = { slot: number; skipped: "missed" | "overlap" };

export type Schedule = {
  name: string;
  source: ScheduleSource;
  definition: ScheduleDefinition;
  /** Only later slots can still fire. It never goes back, even if the clock does. */
  after: number;
  /** It was read from the config only to be listed. Its slots count from the first time that it can fire. */
  unstarted?: true;
  paused?: "by hand" | "by a restore";
  /** The last slots, oldest first, with the last that fired and all that have yet to be sent. */
  recent: (Firing | Skip)[];
};

export type ScheduleBody =
  | ({ type: "schedule.set" } & Omit<Schedule, "paused" | "recent">)
  | { type: "schedule.removed" | "schedule.paused"; name: string }
  | { type: "schedule.resumed"; name: string; after: number }
  /** A firing is committed before its prompt is sent, so whoever reads this can send it again under its key. */
  | ({ type: "slot"; name: string } & (Firing | Skip))
  | { type: "slot.sent"; name: string; key: string; error?: string }
  /** A restore pauses every schedule, since any slot may have fired after the backup. */
  | { type: "restored" }
  /** A `snapshot` and the `schedule` entries after it are the whole state, so earlier entries can be deleted. */
  | { type: "snapshot" }
  | ({ type: "schedule" } & Schedule);

const keptSlots = 10;

export function unsentIn({ recent }: Schedule): Firing[] {
  return recent.filter((each): each is Firing => "key" in each && !each.sent);
}

export class ScheduleState extends StreamState {
  readonly schedules = new Map<string, Schedule>();
  entriesSinceSnapshot = 0;

  constructor() {
    super(scheduleStream);
  }

  /** Returns the entries that stand for the state, with nothing left of the `erased` sessions and owners. */
  snapshot(erased: RemovedSession[] = []): ScheduleBody[] {
    const isErased = nameTestOf(erased);
    const kept = [...this.schedules.values()].flatMap((schedule): ScheduleBody[] => {
      const { profile, session = "" } = schedule.definition;
      const isOwners =
        profile.owner !== undefined &&
        erased.some(({ name }) => name === ownerScopeOf(profile.owner ?? ""));
      // A schedule of the config would only be set again, and would then forget how far it had fired.
      if (
        schedule.source !== "config" &&
        (isOwners || (schedule.source === "reminder" && isErased(session)))
      )
        return [];
      const recent = schedule.recent.filter(
        (each) => !("session" in each && isErased(each.session)),
      );
      return [{ type: "schedule", ...schedule, recent }];
    });
    return [{ type: "snapshot" }, ...kept];
  }

  protected reduce(raw: Entry): void {
    const entry = raw as Entry<ScheduleBody>;
    this.entriesSinceSnapshot += entry.type === "schedule" ? 0 : 1;
    switch (entry.type) {
      case "snapshot":
        this.schedules.clear();
        this.entriesSinceSnapshot = 0;
        break;
      case "schedule": {
        const { name, source, definition, after, unstarted, paused, recent } = entry;
        this.schedules.set(name, { name, source, definition, after, unstarted, paused, recent });
        break;
      }
      case "schedule.set": {
        const { name, source, definition, after, unstarted } = entry;
        this.schedules.set(name, {
          recent: [],
          ...this.schedules.get(name),
          name,
          source,
          definition,
          after,
          unstarted,
        });
        break;
      }
      case "schedule.removed":
        this.schedules.delete(entry.name);
        break;
      case "schedule.paused":
        this.#change(entry.name, () => ({ paused: "by hand" }));
        break;
      case "schedule.resumed":
        this.#change(entry.name, () => ({ paused: undefined, after: entry.after }));
        break;
      case "slot":
        this.#addSlot(entry);
        break;
      case "slot.sent":
        this.#markSent(entry.name, (key) => key === entry.key, entry.error);
        break;
      case "restored":
        for (const name of this.schedules.keys()) {
          this.#change(name, ({ paused = "by a restore" }) => ({ paused }));
          this.#markSent(
            name,
            () => true,
            "It was on its way when the backup was taken, and was not sent again.",
          );
        }
        break;
    }
  }

  #addSlot(entry: Entry<ScheduleBody & { type: "slot" }>): void {
    const { slot } = entry;
    const added: Firing | Skip =
      "key" in entry
        ? { slot, session: entry.session, key: entry.key, manual: entry.manual }
        : { slot, skipped: entry.skipped };
    const isManual = "manual" in added && added.manual;
    this.#change(entry.name, ({ after, recent }) => {
      this.assert("I2", isManual || slot > after, "the slot has already fired");
      const all = [...recent, added];
      const lastFiring = all.findLast((each) => "key" in each);
      const kept = all.filter(
        (each, nth) =>
          nth >= all.length - keptSlots || each === lastFiring || ("key" in each && !each.sent),
      );
      return { after: isManual ? after : slot, recent: kept };
    });
  }

  #markSent(name: string, matches: (key: string) => boolean, error: string | undefined): void {
    this.#change(name, ({ recent }) => ({
      recent: recent.map((each) =>
        "key" in each && !each.sent && matches(each.key) ? { ...each, sent: true, error } : each,
      ),
    }));
  }

  #change(name: string, changes: (schedule: Schedule) => Partial<Schedule>): void {
    const schedule = this.schedules.get(name);
    this.assert("I1", schedule, "there is no such schedule");
    this.schedules.set(name, { ...schedule, ...changes(schedule) });
  }
}

/** Reads the stream, and starts afresh if its writer shortens it meanwhile. */
export async function readSchedules(transcript: Transcript): Promise<ScheduleState> {
  return new ScheduleState().replay(transcript).catch((error) => {
    if (error instanceof StreamShortened) return readSchedules(transcript);
    throw error;
  });
}
