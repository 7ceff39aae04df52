// Detects a hung process, not a slow one. Each `OsProcess` has a `Watchdog`, and reports to it each
// tick on which a ping is unanswered. Time is counted in ticks, so a machine's sleep counts as one.
// Computing is counted in CPU time, so a process that a busy machine starves is not blamed.
import { type ProcessStats, residentMb, statsOf } from "./process-stats.ts";

export interface WatchdogLimits {
  /** How long the process may be frozen, or may compute, without answering a ping. */
  hungMs: number;
  /** The limit on the resident memory of the whole process group. */
  memoryMb?: number;
  /** The process commits to files that other sessions need too. */
  sharesFiles?: boolean;
}

/** Why a process is to be killed. `outside` means that the cause is not the process's own fault. */
export type LimitBreach = { why: string; outside?: true };

export const tickMs = 200;
const longestQuietTickMs = 2000;

/** The time between ticks while all is well and idle. It delays the finding of a hang by at most a fifth. */
export function quietTickMs(hungMs: number): number {
  return Math.max(tickMs, Math.min(hungMs / 5, longestQuietTickMs));
}

/** How long a frozen process may keep other sessions from committing. */
const blockingMs = 600;

/** What the watchdog needs to know of the rest of the system. */
export interface WatchdogDeps {
  longestCallMs(): number;
  isSharedFileLocked(): boolean;
}

export class Watchdog {
  #silentMs = 0;
  #frozenMs = 0;
  #blockedMs = 0;
  #computedMs = 0;
  #cpuMs: number | undefined;

  get silent(): boolean {
    return this.#silentMs > 0;
  }

  reset(): void {
    this.#silentMs = 0;
    this.#frozenMs = 0;
    this.#blockedMs = 0;
    this.#computedMs = 0;
    this.#cpuMs = undefined;
  }

  /**
   * Counts one tick with no answer. A process that is not `ready` is killed only if frozen, because
   * it may still be loading, and its start timeout covers that.
   */
  recordMiss(
    pid: number,
    { hungMs, sharesFiles }: WatchdogLimits,
    ready: boolean,
    deps: WatchdogDeps,
  ): LimitBreach | undefined {
    const { frozen, cpuMs } = statsOf(pid) ?? { frozen: false, cpuMs: 0 };
    this.#silentMs += tickMs;
    this.#frozenMs = frozen ? this.#frozenMs + tickMs : 0;
    if (ready) this.#computedMs += Math.min(tickMs, cpuMs - (this.#cpuMs ?? cpuMs));
    this.#cpuMs = cpuMs;
    if (this.#frozenMs >= hungMs)
      return { why: `was frozen for ${seconds(hungMs)}`, outside: true };
    // Another process may own the lock, but killing a frozen worker sooner loses nothing.
    const mayBlock = frozen && sharesFiles && deps.isSharedFileLocked();
    this.#blockedMs = mayBlock ? this.#blockedMs + tickMs : 0;
    if (this.#blockedMs >= blockingMs)
      return { why: "was frozen while other sessions could not commit", outside: true };
    if (this.#computedMs >= hungMs) {
      return { why: `computed for ${seconds(hungMs)} without answering ("hungMs")` };
    }
    // The process is blocked, as in `execSync`. That is a hang only once no call could still be
    // running.
    const limitMs = hungMs + deps.longestCallMs();
    if (!ready || this.#silentMs < limitMs) return undefined;
    return { why: `did not answer for ${seconds(limitMs)}` };
  }
}

export function memoryBreach(
  group: number,
  limitMb: number,
  all: ProcessStats[],
): LimitBreach | undefined {
  const members = all.filter((each) => each.group === group);
  const usedMb = Math.round(members.reduce((sum, { pid }) => sum + residentMb(pid), 0));
  if (usedMb <= limitMb) return undefined;
  return { why: `used ${usedMb} MB, over its limit of ${limitMb} ("memoryMb")` };
}

function seconds(ms: number): string {
  return `${ms / 1000} s`;
}
