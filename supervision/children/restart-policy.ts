import type { Failure } from "../../protocol/errors.ts";
import type { Exit } from "../os/os-process.ts";

export const restartTypes = ["permanent", "transient", "temporary"] as const;
type RestartType = (typeof restartTypes)[number];

export type RestartPolicy = { restart: RestartType; maxRestarts: number; withinMs: number };

/** What counts against a child. Either count ends in `failed` once it is over `maxRestarts`. */
export interface RestartIntensity {
  /** When it died by its own fault, within the last `withinMs`. */
  crashes: number[];
  /** Lives in a row that ended before they had shown that they work, whoever ended them. */
  earlyDeaths: number;
}

/** One life of a child, as the restart policy sees it. */
export interface ChildDeath {
  exit: Exit;
  /** What the child, or its start timer, said was wrong. */
  failure: Failure | undefined;
  /** In this life or an earlier one. */
  everReady: boolean;
}

type Verdict = "restart" | "finish" | "fail";

export const zeroIntensity: RestartIntensity = { crashes: [], earlyDeaths: 0 };

/** A plugin has shown that it works once it has answered a call, or has been ready for this long. */
export const healthyAfterMs = 1000;

const firstBackoffMs = 25;
const longestBackoffMs = 2000;

const afterExit: Record<RestartType, { clean: Verdict; abnormal: Verdict }> = {
  permanent: { clean: "restart", abnormal: "restart" },
  transient: { clean: "finish", abnormal: "restart" },
  temporary: { clean: "finish", abnormal: "fail" },
};

export function decideRestart(
  death: ChildDeath,
  strikes: RestartIntensity,
  policy: RestartPolicy,
): Verdict {
  const { exit, failure, everReady } = death;
  // A kill says nothing about the child. An error of its own before it ever ran will come again.
  if (!everReady && (failure || !exit.outside)) return "fail";
  // Each new life would apply the mount's effects again, and fail again.
  if (failure?.code === "mount_failed") return "fail";
  if (policy.restart === "transient" && failure) return "fail";
  const verdict = afterExit[policy.restart][exit.code === 0 ? "clean" : "abnormal"];
  return verdict === "restart" && countOf(strikes) > policy.maxRestarts ? "fail" : verdict;
}

export function addDeath(
  { crashes, earlyDeaths }: RestartIntensity,
  { exit, proven, now }: { exit: Exit; proven: boolean; now: number },
  { withinMs }: RestartPolicy,
): RestartIntensity {
  return {
    crashes: [...crashes.filter((at) => now - at < withinMs), ...(exit.outside ? [] : [now])],
    earlyDeaths: proven ? 0 : earlyDeaths + 1,
  };
}

/** `chance` is from 0 to 1. It keeps children that died together from coming back together. */
export function restartDelayMs(strikes: RestartIntensity, chance: number): number {
  const earlier = countOf(strikes) - 1;
  if (earlier < 1) return 0;
  return Math.min(firstBackoffMs * 2 ** (earlier - 1), longestBackoffMs) * (0.5 + chance / 2);
}

export function describeExit({ code, signal, why }: Exit): string {
  if (why) return `${why}, so it was killed`;
  if (signal) return `was killed by ${signal}`;
  return code === null ? "ended" : `exited with code ${code}`;
}

export function describeDeaths(
  death: ChildDeath,
  strikes: RestartIntensity,
  policy: RestartPolicy,
): string {
  const how = describeExit(death.exit);
  if (!death.everReady) return `It ${how} before it was ready.`;
  if (countOf(strikes) <= policy.maxRestarts || policy.restart === "temporary")
    return `It ${how}, and a ${policy.restart} plugin is not restarted after that.`;
  const { crashes, earlyDeaths } = strikes;
  if (countOf(strikes) === 1) return `It ${how}, and "maxRestarts" is 0.`;
  const often =
    crashes.length >= earlyDeaths
      ? `${crashes.length} times within ${policy.withinMs / 1000} s`
      : `${earlyDeaths} times in a row as soon as it had started`;
  return `It died ${often}. The last time, it ${how}.`;
}

function countOf({ crashes, earlyDeaths }: RestartIntensity): number {
  return Math.max(crashes.length, earlyDeaths);
}
