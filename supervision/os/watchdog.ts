import { type ProcessStats, residentMb, statsOf } from "./process-stats.ts";

export interface WatchdogLimits {
  /** How long it may be frozen, or compute, without answering. */
  hungMs: number;
  /** For its whole group. */
  memoryMb?: number;
}

/** `outside` means that the process is not to blame. */
export type LimitBreach = { why: string; outside?: true };

export const tickMs = 200;

/**
 * Tells a hung process from a slow one. Time is counted in the supervisor's own ticks, so a machine
 * that slept has used one. Computing is counted in CPU time, so a busy machine uses none.
 */
export class Watchdog {
  #silentMs = 0;
  #frozenMs = 0;
  #computedMs = 0;
  #cpuMs: number | undefined;

  get silent(): boolean {
    return this.#silentMs > 0;
  }

  reset(): void {
    this.#silentMs = 0;
    this.#frozenMs = 0;
    this.#computedMs = 0;
    this.#cpuMs = undefined;
  }

  /** One tick without an answer. One that is not `ready` may be loading, and has its start timer. */
  recordMiss(
    pid: number,
    { hungMs }: WatchdogLimits,
    ready: boolean,
    callMs: number,
  ): LimitBreach | undefined {
    const { frozen, cpuMs } = statsOf(pid) ?? { frozen: false, cpuMs: 0 };
    this.#silentMs += tickMs;
    this.#frozenMs = frozen ? this.#frozenMs + tickMs : 0;
    if (ready) this.#computedMs += Math.min(tickMs, cpuMs - (this.#cpuMs ?? cpuMs));
    this.#cpuMs = cpuMs;
    if (this.#frozenMs >= hungMs)
      return { why: `was frozen for ${seconds(hungMs)}`, outside: true };
    if (this.#computedMs >= hungMs) {
      return { why: `computed for ${seconds(hungMs)} without answering ("hungMs")` };
    }
    // It waits for something, as `execSync` does. That is slow until no call could still be running.
    const patienceMs = hungMs + callMs;
    if (!ready || this.#silentMs < patienceMs) return undefined;
    return { why: `did not answer for ${seconds(patienceMs)}` };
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
