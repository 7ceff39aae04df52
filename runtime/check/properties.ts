// The properties that `logos check` tests, one for each claim that a tool's `effect` or `keys`
// makes. Each compares what it observes before and after calls, undos and kills. `runSuite` gives
// them generated cases.
import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../../protocol/errors.ts";
import type { Effect } from "../../protocol/messages.ts";
import { overlap } from "../../store/plugin/keys.ts";
import { describeDifference, differences, firstDifference } from "./difference.ts";
import type { Observation, TestCall, TestOutcome } from "./driver.ts";
import type { PluginUnderTest } from "./plugin-under-test.ts";
import { NotApplicable, Skip, skipIfFailed, skipIfUnchanged, TestRun } from "./test-run.ts";

/** The property is about `calls`, which are made after the calls in `before`. */
export type TestCase = { before: TestCall[]; calls: [TestCall, ...TestCall[]] };

/** Runs one case, and returns a description of the violation, if there is one. */
export type Property = (plugin: PluginUnderTest, given: TestCase) => Promise<string | undefined>;

/** The most points at which one call is killed. */
const maxCrashPoints = 6;

/** Returns what these calls leave behind, from a clean start. */
function endOf(plugin: PluginUnderTest, calls: TestCall[]): Promise<Observation> {
  return TestRun.run(plugin, calls, (testRun) => testRun.observe());
}

/**
 * Skips a case whose calls end differently each time, because two runs of it cannot be compared.
 */
async function skipIfUnrepeatable(
  plugin: PluginUnderTest,
  calls: TestCall[],
  end: Observation,
): Promise<void> {
  const [where] = differences(end, await endOf(plugin, calls));
  if (where)
    throw new Skip(
      `the same calls do not end the same way twice, and may need a reset(): ${describeDifference(where)}`,
    );
}

/** Returns evenly spread points, including the first and the last. */
function pickCrashPoints(points: number): number[] {
  const count = Math.min(points, maxCrashPoints);
  return Array.from({ length: count }, (_, i) => Math.round((i * (points - 1)) / (count - 1)));
}

const describeCrashPoint = (point: number, points: number): string =>
  point === 0
    ? "just before it ran"
    : point === points - 1
      ? "just after it ran"
      : `at write or wait ${point} of the ${points - 2} in its run`;

const leavesOutsideUnchanged: Property = (plugin, { before, calls: [call] }) =>
  TestRun.run(plugin, before, async (testRun) => {
    const { outside } = await testRun.observe();
    const outcome = await testRun.call(call);
    const violation = firstDifference(
      { outside },
      { outside: (await testRun.observe()).outside },
      "After the call",
    );
    if (!violation) skipIfFailed(outcome);
    return violation;
  });

/** `repeats` is how many more times the undo is run. */
const undoRestores =
  (repeats: number): Property =>
  (plugin, { before, calls: [call] }) =>
    TestRun.run(plugin, before, async (testRun) => {
      const start = await testRun.observe();
      const outcome = await testRun.call(call);
      const changed = await testRun.observe();
      const left =
        "error" in outcome &&
        firstDifference(start, changed, "After the call failed and was undone");
      if (left && repeats === 0) return left;
      skipIfFailed(outcome);
      skipIfUnchanged(start, changed);
      for (let n = 0; n <= repeats; n += 1) {
        const when = n === 0 ? "After the undo" : "After a second undo";
        const thrown = await testRun.undo(call);
        const violation =
          thrown === null
            ? firstDifference(start, await testRun.observe(), when)
            : `${when}: it threw: ${thrown}`;
        if (violation && n < repeats) throw new Skip("the first undo does not restore");
        if (violation) return violation;
      }
      return undefined;
    });

/**
 * Returns how many crash points the call has, and what it leaves behind when nothing interrupts it.
 */
function uninterruptedRun(
  plugin: PluginUnderTest,
  before: TestCall[],
  call: TestCall,
): Promise<[number, Observation]> {
  return TestRun.run(plugin, before, async (testRun) => {
    const start = await testRun.observe();
    const { points } = skipIfFailed(await testRun.call(call));
    const end = await testRun.observe();
    skipIfUnchanged(start, end);
    return [points, end];
  });
}

const undoRestoresAfterCrash: Property = async (plugin, { before, calls: [call] }) => {
  const [points] = await uninterruptedRun(plugin, before, call);
  for (const point of pickCrashPoints(points)) {
    const violation = await TestRun.run(plugin, before, async (testRun) => {
      const start = await testRun.observe();
      const when = `After a kill ${describeCrashPoint(point, points)}, and the undo`;
      const [failure] = await testRun.crashAt(call, point);
      return failure
        ? `${when}: ${failure}`
        : firstDifference(start, await testRun.observe(), when);
    });
    if (violation) return violation;
  }
  return undefined;
};

const repeatChangesNothing: Property = (plugin, { before, calls: [call] }) =>
  TestRun.run(plugin, before, async (testRun) => {
    const start = await testRun.observe();
    skipIfFailed(await testRun.call(call));
    const once = await testRun.observe();
    skipIfUnchanged(start, once);
    const again = await plugin.ask("repeat", call);
    if ("error" in again) return `A second run with the same key failed: ${again.error.message}`;
    return firstDifference(once, await testRun.observe(), "After a second run with the same key");
  });

const rerunFinishesAfterCrash: Property = async (plugin, { before, calls: [call] }) => {
  const [points, end] = await uninterruptedRun(plugin, before, call);
  // Try the last point first. A complete run can be judged even if no two runs end the same way.
  for (const point of pickCrashPoints(points).slice(1).reverse()) {
    const whole = point === points - 1;
    if (!whole) await skipIfUnrepeatable(plugin, [...before, call], end);
    const violation = await TestRun.run(plugin, before, async (testRun) => {
      const when = `After a kill ${describeCrashPoint(point, points)}, and a second run`;
      await testRun.crashAt(call, point);
      const expected = whole ? await testRun.observe() : end;
      const again = await testRun.call(call);
      return "error" in again
        ? `${when}: ${again.error.message}`
        : firstDifference(expected, await testRun.observe(), when);
    });
    if (violation) return violation;
  }
  return undefined;
};

/**
 * A `reconcile` must find a call that ran to its end, and none that has changed nothing. After a kill in
 * between it may say either, if the call then ends as a whole run would.
 */
const reconcileIsTruthful: Property = async (plugin, { before, calls: [call] }) => {
  const [points, end] = await uninterruptedRun(plugin, before, call);
  const last = points - 1;
  // Try the two ends first. They can be judged even if no two runs end the same way.
  for (const point of new Set([last, 0, ...pickCrashPoints(points)])) {
    const when = `After a kill ${describeCrashPoint(point, points)}`;
    const isPartial = point > 0 && point < last;
    const violation = await TestRun.run(plugin, before, async (testRun) => {
      const start = await testRun.observe();
      await testRun.crashAt(call, point);
      const found = await testRun.reconcile(call);
      // A `reconcile` that fails leaves the outcome unknown, which may be the truth about a partial run.
      if (found && "error" in found) {
        if (isPartial) return undefined;
        throw new Skip(found.error.message);
      }
      const seen = await testRun.observe();
      if (isDeepStrictEqual(start, seen))
        return found
          ? `${when}, reconcile gave a result, though the call had not taken place.`
          : undefined;
      if (point === last && !found)
        return `${when}, reconcile returned null, though the call had taken place.`;
      if (!isPartial) return undefined;
      if (found) return firstDifference(end, seen, `${when}, and a result from reconcile`);
      await testRun.call(call);
      return firstDifference(
        end,
        await testRun.observe(),
        `${when}, null from reconcile, and a second run`,
      );
    });
    if (violation && isPartial) await skipIfUnrepeatable(plugin, [...before, call], end);
    if (violation) return violation;
  }
  return undefined;
};

/**
 * If two calls' keys do not overlap, the first can be undone without disturbing the second (the
 * paper's Lemma 3).
 */
export const keysAreIndependent: Property = async (
  plugin,
  { before, calls: [first, second = first] },
) => {
  const found = await TestRun.run(plugin, before, async (testRun) => {
    const { keys: ours = [] } = skipIfFailed(await testRun.call(first));
    const { keys: theirs = [] } = skipIfFailed(await testRun.call(second));
    if (ours.some((key) => theirs.some((other) => overlap(key, other))))
      throw new NotApplicable("no two calls had keys that did not meet");
    await testRun.undo(first);
    return testRun.observe();
  });
  const alone = await endOf(plugin, [...before, second]);
  const violation = firstDifference(
    alone,
    found,
    "Their keys do not meet, but after the first of the last two calls is undone",
  );
  if (violation) await skipIfUnrepeatable(plugin, [...before, second], alone);
  return violation;
};

export const commute: Property = async (plugin, { before, calls }) => {
  const inOrder = await TestRun.run(plugin, before, async (testRun) => {
    const start = await testRun.observe();
    for (const call of calls) skipIfFailed(await testRun.call(call));
    const end = await testRun.observe();
    skipIfUnchanged(start, end);
    return end;
  });
  const violation = await TestRun.run(plugin, before, async (testRun) => {
    for (const call of calls.toReversed()) {
      const outcome = await testRun.call(call);
      if ("error" in outcome) return `In the other order, ${outcome.error.message}`;
    }
    return firstDifference(inOrder, await testRun.observe(), "In the other order");
  });
  if (violation) await skipIfUnrepeatable(plugin, [...before, ...calls], inOrder);
  return violation;
};

/**
 * Ignores the values that differ on every run, such as a time, and adds their paths to `unstable`.
 */
export const survivesRestart =
  (unstable: Set<string>): Property =>
  async (plugin, given) => {
    const run = (restarts: boolean): Promise<Seen> => seenAfter(plugin, given, restarts);
    const isStable = (path: string): boolean =>
      ![...unstable].some((each) => `${path}.`.startsWith(`${each}.`));
    const violationIn = (baseline: Seen, restarted: Seen): string | undefined => {
      const first = differences(baseline, restarted).find(({ path }) => isStable(path));
      return (
        first && `With a restart after call ${given.before.length}, ${describeDifference(first)}.`
      );
    };
    if (!violationIn(await run(false), await run(true))) return undefined;

    // Run each again from a new process, to tell what a restart loses from what always differs.
    const afresh = (restarts: boolean): Promise<Seen> => plugin.kill().then(() => run(restarts));
    const [baseline, repeat] = [await afresh(false), await afresh(false)];
    for (const { path } of differences(baseline, repeat, true)) unstable.add(path);
    return violationIn(baseline, await afresh(true));
  };

type Seen = Record<string, unknown>;

function seenAfter(
  plugin: PluginUnderTest,
  { before, calls }: TestCase,
  restart: boolean,
): Promise<Seen> {
  return TestRun.run(plugin, [], async (testRun) => {
    const earlier: TestOutcome[] = [];
    for (const call of before) earlier.push(await testRun.call(call));
    skipIfFailed(earlier.find((outcome) => "result" in outcome) ?? (earlier[0] as TestOutcome));
    if (restart) await testRun.restart();
    const answers: Seen = {};
    for (const call of calls) {
      const outcome = await testRun.call(call);
      answers[`${call.tool}#${call.n - before.length}`] =
        "result" in outcome ? outcome.result : outcome.error.message;
    }
    return { answers, ...(await testRun.observe()) };
  });
}

export async function unmountRestores(plugin: PluginUnderTest): Promise<string | undefined> {
  const work = async (testRun: TestRun): Promise<string | undefined> => {
    const start = await testRun.observe();
    await plugin.ask("mount");
    const mounted = await testRun.observe();
    const thrown = await plugin.ask("unmount").then(() => undefined, messageOf);
    if (!thrown) skipIfUnchanged(start, mounted);
    return (
      thrown ?? firstDifference(start, await testRun.observe(), "After a mount and an unmount")
    );
  };
  return TestRun.unmounted(plugin, work);
}

/** `kills` marks the properties that need a new process for each case, and so get fewer cases. */
export const propertiesByEffect: Record<
  Effect,
  { name: string; property: Property; kills?: true }[]
> = {
  read: [{ name: "changes nothing", property: leavesOutsideUnchanged }],
  state: [{ name: "changes only the state", property: leavesOutsideUnchanged }],
  reversible: [
    { name: "undo restores", property: undoRestores(0) },
    { name: "undo can be repeated", property: undoRestores(1) },
    { name: "undo restores after a partial run", property: undoRestoresAfterCrash, kills: true },
  ],
  idempotent: [
    { name: "a repeat changes nothing", property: repeatChangesNothing },
    { name: "a repeat finishes a partial run", property: rerunFinishesAfterCrash, kills: true },
  ],
  // The suite runs an `outward` tool only if it has a `reconcile`.
  outward: [
    { name: "reconcile tells whether it took place", property: reconcileIsTruthful, kills: true },
  ],
};
