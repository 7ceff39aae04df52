import type { JsonObject } from "../../protocol/json.ts";

/** A schedule, as the config's `schedules` has them. Give either `cron` or `at`. */
export interface ScheduleOptions {
  /** Five fields, or six with the seconds first. */
  cron?: string;
  /** The time zone of `cron`, such as "Europe/Oslo". The default is "UTC". */
  timezone?: string;
  /** The one time at which it fires. */
  at?: Date | string;
  /** `{{slot}}` in it becomes the time at which the firing was due. */
  prompt: string;
  /** The session that all firings share. By default each has a new one. */
  session?: string;
  /** The schedule's sessions are created with this `agent`, `owner`, `metadata` and `tools`, as by `createSession`. */
  agent?: string;
  owner?: string;
  metadata?: JsonObject;
  tools?: string[];
  /** Which slots still fire once they are `graceMs` late. The default is "latest". */
  missed?: "skip" | "latest" | "all";
  /** The most missed slots that "all" fires, up to 1,000. The default is 100. */
  maxMissed?: number;
  /** How late a slot may be before it is missed, in milliseconds. The default is 60,000. */
  graceMs?: number;
  /** What a slot does while the last firing's turn is unfinished. The default is "allow". */
  overlap?: "allow" | "skip" | "wait";
}

/** One slot of a schedule. `missed` stands for that slot and any before it that were passed over too. */
export type FiringInfo = {
  slot: number;
  outcome:
    | "queued"
    | "running"
    | "waiting"
    | "held"
    | "done"
    | "failed"
    | "cancelled"
    | "gone"
    | "refused"
    | "missed"
    | "overlapped";
  session?: string;
  /** The key of its turn. */
  key?: string;
  error?: string;
  /** The firing was started by `run`, and not by a slot. */
  manual?: true;
};

/** Times are in milliseconds since 1970. */
export type ScheduleInfo = {
  name: string;
  source: "config" | "api" | "reminder";
  cron?: string;
  timezone?: string;
  at?: number;
  prompt: string;
  owner?: string;
  paused?: "by hand" | "by a restore";
  /** The next slot, unless it is paused or has none left. One in the past is overdue. */
  next?: number;
  /** The last slots, newest first. */
  firings: FiringInfo[];
};

/** One schedule. Its methods reject with `unknown_schedule` if there is none of its name. */
export interface Schedule {
  readonly name: string;
  pause(): Promise<void>;
  /** The slots of the pause do not fire. */
  resume(): Promise<void>;
  /** Fires it now, even if it is paused. Resolves once the session has the prompt, to where its turn is. */
  run(): Promise<{ session: string; key: string }>;
  /** Resolves too if there is none. A schedule of the config cannot be removed in this way. */
  remove(): Promise<void>;
}
