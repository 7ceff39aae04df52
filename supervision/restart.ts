import type { Failure } from "../protocol/errors.ts";
import type { Exit } from "./child-process.ts";

/** A permanent child is always restarted. A transient one may end, or fail, of its own accord. */
export type RestartType = "permanent" | "transient";

/** One life of a child, as the restart policy sees it. */
export interface Death {
  restart: RestartType;
  exit: Exit;
  /** What the child, or its start timer, said was wrong. */
  failure: Failure | undefined;
  /** In this life or an earlier one. */
  everReady: boolean;
  /** Lives in a row that ended before they were ready, this one included. */
  failedStarts: number;
}

const maxFailedStarts = 10;
const immediateRestarts = 3;
const firstBackoffMs = 25;
const longestBackoffMs = 1000;

/** A life that is ready for this long clears the backoff. */
export const steadyMs = 1000;

export function verdictOn(death: Death): "restart" | "stop" | "fail" {
  const { restart, exit, failure, everReady, failedStarts } = death;
  // A kill says nothing about the child. An error of its own before it ever ran will come again.
  if (!everReady && (failure || exit.signal === null)) return "fail";
  // Each new life would apply the mount's effects again, and fail again.
  if (failure?.code === "mount_failed") return "fail";
  if (restart === "transient" && failure) return "fail";
  if (restart === "transient" && exit.code === 0) return "stop";
  return failedStarts >= maxFailedStarts ? "fail" : "restart";
}

export function backoffMs(shortLives: number): number {
  if (shortLives <= immediateRestarts) return 0;
  return Math.min(firstBackoffMs * 2 ** (shortLives - immediateRestarts), longestBackoffMs);
}

export function describeExit({ code, signal }: Exit): string {
  return signal ? `was killed by ${signal}` : `exited with code ${code}`;
}
