// The pure decisions about restarts: whether a dead child is restarted, how soon, and how its death
// is described. `childMachine` calls them. The restart types and the restart intensity follow
// Erlang/OTP.

import { backoffMs } from "../../protocol/async/backoff.ts";
import type { Failure } from "../../protocol/errors.ts";
import type { Exit } from "../os/os-process.ts";

export const restartTypes = ["permanent", "transient", "temporary"] as const;
type RestartType = (typeof restartTypes)[number];

export type RestartPolicy = { restart: RestartType; maxRestarts: number; withinMs: number };

/** A child's recent deaths. The child fails once either count is over `maxRestarts`. */
export interface RestartIntensity {
  /** The times within the last `withinMs` at which the child died by its own fault. */
  crashes: number[];
  /** How many incarnations in a row died before they were healthy, whatever the cause. */
  earlyDeaths: number;
}

/** How one incarnation ended. */
export interface ChildDeath {
  exit: Exit;
  /** The error that the child reported, or that its start timeout raised. */
  failure: Failure | undefined;
  /** Whether this incarnation or an earlier one was ever ready. */
  everReady: boolean;
}

type RestartDecision = "restart" | "finish" | "fail";

export const zeroIntensity: RestartIntensity = { crashes: [], earlyDeaths: 0 };

/** A plugin is healthy once it has answered a call, or has been ready for this long. */
export const healthyAfterMs = 1000;

const firstBackoffMs = 25;
const longestBackoffMs = 2000;

const decisionAfterExit: Record<
  RestartType,
  { clean: RestartDecision; abnormal: RestartDecision }
> = {
  permanent: { clean: "restart", abnormal: "restart" },
  transient: { clean: "finish", abnormal: "restart" },
  temporary: { clean: "finish", abnormal: "fail" },
};

export function decideRestart(
  death: ChildDeath,
  intensity: RestartIntensity,
  policy: RestartPolicy,
): RestartDecision {
  const { exit, failure, everReady } = death;
  // A child's own error before it was ever ready would only recur. A kill from outside would not.
  if (!everReady && (failure || !exit.outside)) return "fail";
  // Each new incarnation would apply the mount's effects again, and fail again.
  if (failure?.code === "mount_failed") return "fail";
  if (policy.restart === "transient" && failure) return "fail";
  const decision = decisionAfterExit[policy.restart][exit.code === 0 ? "clean" : "abnormal"];
  return decision === "restart" && countOf(intensity) > policy.maxRestarts ? "fail" : decision;
}

export function addDeath(
  { crashes, earlyDeaths }: RestartIntensity,
  { exit, healthy, now }: { exit: Exit; healthy: boolean; now: number },
  { withinMs }: RestartPolicy,
): RestartIntensity {
  return {
    crashes: [...crashes.filter((at) => now - at < withinMs), ...(exit.outside ? [] : [now])],
    earlyDeaths: healthy ? 0 : earlyDeaths + 1,
  };
}

/** `jitter` is from 0 to 1. It spreads out the restarts of children that died together. */
export function restartDelayMs(intensity: RestartIntensity, jitter: number): number {
  const earlier = countOf(intensity) - 1;
  if (earlier < 1) return 0;
  return backoffMs(earlier, firstBackoffMs, longestBackoffMs) * (0.5 + jitter / 2);
}

export function describeExit({ code, signal, why }: Exit): string {
  if (why) return `${why}, so it was killed`;
  if (signal) return `was killed by ${signal}`;
  return code === null ? "ended" : `exited with code ${code}`;
}

export function describeDeaths(
  death: ChildDeath,
  intensity: RestartIntensity,
  policy: RestartPolicy,
): string {
  const how = describeExit(death.exit);
  if (!death.everReady) return `It ${how} before it was ready.`;
  if (countOf(intensity) <= policy.maxRestarts || policy.restart === "temporary")
    return `It ${how}, and a ${policy.restart} plugin is not restarted after that.`;
  const { crashes, earlyDeaths } = intensity;
  if (countOf(intensity) === 1) return `It ${how}, and "maxRestarts" is 0.`;
  const howOften =
    crashes.length >= earlyDeaths
      ? `${crashes.length} times within ${policy.withinMs / 1000} s`
      : `${earlyDeaths} times in a row as soon as it had started`;
  return `It died ${howOften}. The last time, it ${how}.`;
}

export function withLastOutput(message: string, output: string): string {
  const last = output.trim().slice(-1000);
  return last ? `${message} Its last output:\n${last}` : message;
}

function countOf({ crashes, earlyDeaths }: RestartIntensity): number {
  return Math.max(crashes.length, earlyDeaths);
}
