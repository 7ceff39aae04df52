// The messages by which a supervisor directs a worker. It sends orders with `logos:assign`, and polls
// for their results with `logos:watch`. Both are safe to repeat, and a new supervisor's first poll
// lists every harness, so either side can be killed at any moment.

import type { HarnessEnd } from "../harness/harness.ts";
import type { HarnessIdentity } from "../harness/requests.ts";

/** What a harness is wanted to do. It only ever moves to a later one of these. */
export type HarnessGoal = "queued" | "running" | "stopped";

export type HarnessOrder = {
  /** Numbers the harnesses of one worker. Only a ticket above all earlier ones starts a harness. */
  ticket: number;
  session: string;
  goal: HarnessGoal;
  /** The harness resumes an unfinished turn without being asked. */
  resumes: boolean;
  /** When the session asked for a harness. The next supervisor orders its queue by this. */
  since: number;
  /** The last harness died in a process with others, so this session may not have been the cause. */
  sharedDeath?: boolean;
  /** The session's owner, for the supervisor's queue. The worker sets it when it has loaded the session. */
  owner?: string;
  /** Another owner is waiting, so the harness ends once it has finished a turn. This is never taken back. */
  yields?: boolean;
};

/** The arguments of `logos:assign`. */
export type AssignArgs = {
  /** The supervisor's epoch. A worker ignores the orders of one that has been replaced. */
  epoch: number;
  /** The running slots are nearly all taken, so an idle harness must end at once. */
  isCrowded: boolean;
  orders: HarnessOrder[];
};

export type HarnessStatus = HarnessOrder & {
  /** Set once the harness takes requests. */
  identity?: HarnessIdentity;
  /** `isRefused` means that the harness never started, because the worker is outdated. */
  end?: HarnessEnd & { isRefused?: boolean };
};

/** The arguments of `logos:watch`. With `after`, the worker answers once its `version` is above it. */
export type WatchArgs = { epoch?: number; after?: number };

/** The answer to `logos:watch`. It lists the harnesses that changed after `after`, or else all. */
export type WorkerStatus = {
  version: number;
  lastTicket: number;
  harnesses: HarnessStatus[];
  /** The digest of the settings that the worker was started with. */
  settings: string;
  /** The worker takes no more sessions: it was started for particular ones, or its code is outdated. */
  isClosed: boolean;
};
