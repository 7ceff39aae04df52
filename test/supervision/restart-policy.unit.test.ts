import { expect, test } from "vitest";
import {
  addDeath,
  decideRestart,
  type RestartPolicy,
  restartDelayMs,
  zeroIntensity,
} from "../../supervision/children/restart-policy.ts";

const policy: RestartPolicy = { restart: "permanent", maxRestarts: 2, withinMs: 1000 };
const clean = { code: 0, signal: null };
const crash = { code: 1, signal: null };
const killed = { code: null, signal: "SIGKILL", outside: true };

const deathBy = (exit, more = {}) => ({ exit, failure: undefined, everReady: true, ...more });

/** Returns the decision on each death of a child that exits in the same way at each of `times`. */
function decisions(exit, times, { wasHealthy }) {
  let intensity = zeroIntensity;
  return times.map((now) => {
    intensity = addDeath(intensity, { exit, healthy: wasHealthy, now }, policy);
    return decideRestart(deathBy(exit), intensity, policy);
  });
}

test.for([
  ["permanent", ["restart", "restart", "restart"]],
  ["transient", ["finish", "restart", "restart"]],
  ["temporary", ["finish", "fail", "fail"]],
] as const)("a %s child's clean exit, crash and kill lead to %j", ([restart, expected]) => {
  const decide = (exit) => decideRestart(deathBy(exit), zeroIntensity, { ...policy, restart });
  expect([clean, crash, killed].map(decide)).toEqual(expected);
});

test("a child that was never ready is restarted only if it was killed from outside", () => {
  const decide = (exit) =>
    decideRestart(deathBy(exit, { everReady: false }), zeroIntensity, policy);
  expect([crash, killed].map(decide)).toEqual(["fail", "restart"]);
});

test("a child whose mount failed is not restarted", () => {
  const failure = { code: "mount_failed", message: "no room" };
  expect(decideRestart(deathBy(crash, { failure }), zeroIntensity, policy)).toBe("fail");
});

test("crashes count towards `maxRestarts` only while they are within `withinMs`", () => {
  expect(decisions(crash, [0, 500, 999], { wasHealthy: true }).at(-1)).toBe("fail");
  expect(decisions(crash, [0, 500, 1000], { wasHealthy: true })).not.toContain("fail");
});

test("kills from outside count only if each comes before the child has shown that it works", () => {
  expect(decisions(killed, [0, 1, 2, 3], { wasHealthy: true })).not.toContain("fail");
  const hourly = [0, 3_600_000, 7_200_000];
  expect(decisions(killed, hourly, { wasHealthy: false })).toEqual(["restart", "restart", "fail"]);
});

test("the first restart is immediate, and later ones back off with jitter up to a limit", () => {
  const after = (deaths, chance) => restartDelayMs({ crashes: [], earlyDeaths: deaths }, chance);
  expect([0, 1].map((chance) => after(1, chance))).toEqual([0, 0]);
  expect([2, 3, 4, 50].map((deaths) => after(deaths, 1))).toEqual([25, 50, 100, 2000]);
  expect(after(4, 0)).toBe(50);
});
