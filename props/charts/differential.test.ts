import fc from "fast-check";
import { beforeAll, expect, test, vi } from "vitest";
import { messageOf } from "../../protocol/errors.ts";
import { checkProperty } from "../support/search.ts";
import { type Case, cases } from "./generate.ts";
import { DurableRunner, XStateRunner } from "./runners.ts";

beforeAll(() => {
  vi.useFakeTimers({ toFake: ["Date"] });
  // XState warns of each event that is sent to a stopped actor.
  vi.stubGlobal("console", Object.assign(Object.create(console), { warn() {} }));
  return () => void vi.useRealTimers().unstubAllGlobals();
});

const seen = { charts: 0, steps: 0, actions: 0, withNested: 0, failed: 0, refused: 0 };

async function compare({ machines, steps }: Case): Promise<void> {
  vi.setSystemTime(0);
  const [theirs, ours] = [new XStateRunner(machines), new DurableRunner(machines)];
  seen.charts += 1;
  for (const step of [...steps, undefined]) {
    const { ignored: dropped, ...expected } = theirs.observe();
    const { ignored: reported, ...actual } = ours.observe();
    // XState can enter a state that it has not left, and then has two actors under one id.
    if (/is running already/.test(messageOf(ours.error) + actual.actions.join())) {
      seen.refused += 1;
      return;
    }
    expect(actual.status, messageOf(ours.error)).toBe(expected.status);
    if (expected.status === "error") seen.failed += 1;
    if (expected.status === "error") return;
    expect(actual).toEqual(expected);
    expect(reported).toEqual(expect.arrayContaining(dropped));
    seen.actions += actual.actions.length;
    seen.withNested += Number(actual.machines.length > 1);
    if (!step || expected.status !== "active") return;

    seen.steps += 1;
    const { promises, nextTimerAt } = expected;
    if (step.type === "timer" && nextTimerAt !== undefined) vi.setSystemTime(nextTimerAt);
    for (const runner of [theirs, ours]) {
      runner.world.step += 1;
      if (step.type === "event") runner.send(step.event);
      else if (step.type === "timer") runner.fireTimer();
      else await runner.settle(promises[step.nth % promises.length] ?? "none", step.fails);
    }
    if (step.reloads) ours.reload();
  }
}

test("a generated chart does in Logos what it does in XState, with a cold switch at every step", async () => {
  await checkProperty(fc.asyncProperty(cases, compare), 400, 100);
  if (process.env.PROPS_RUNS) console.log(seen);
  // A generator whose charts mostly failed or stood still would compare nothing.
  expect(seen.failed + seen.refused).toBeLessThanOrEqual(Math.ceil(seen.charts / 4));
  expect(Math.min(seen.withNested, seen.actions / 10)).toBeGreaterThanOrEqual(seen.charts - 1);
});
