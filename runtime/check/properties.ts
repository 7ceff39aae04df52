import { messageOf } from "../../protocol/errors.ts";
import type { Effect } from "../../protocol/messages.ts";
import { overlap } from "../../store/plugin/keys.ts";
import { describeDifference, differences, firstDifference } from "./difference.ts";
import type { Observation, TestCall, TestOutcome } from "./driver.ts";
import type { PluginUnderTest } from "./plugin-under-test.ts";
import { Skip, skipIfFailed, skipIfUnchanged, TestRun } from "./test-run.ts";

/** The claim is about `calls`, which are made after the calls `before`. */
export type TestCase = { before: TestCall[]; calls: [TestCall, ...TestCall[]] };

/** Tries one case, and says what went wrong in it, if anything did. */
export type Property = (subject: PluginUnderTest, given: TestCase) => Promise<string | undefined>;

/** The most points at which one call is killed. */
const maxCuts = 6;

/** What these calls leave, from a clean start. */
function endOf(subject: PluginUnderTest, calls: TestCall[]): Promise<Observation> {
  return TestRun.run(subject, calls, (trial) => trial.observe());
}

/** Two cases can be compared only if the same one ends the same way twice. */
async function expectRepeatable(
  subject: PluginUnderTest,
  calls: TestCall[],
  end: Observation,
): Promise<void> {
  const [where] = differences(end, await endOf(subject, calls));
  if (where)
    throw new Skip(
      `the same calls do not end the same way twice, and may need a reset(): ${describeDifference(where)}`,
    );
}

/** Evenly spread, with the first and the last. */
function cutsAmong(points: number): number[] {
  const count = Math.min(points, maxCuts);
  return Array.from({ length: count }, (_, i) => Math.round((i * (points - 1)) / (count - 1)));
}

const placeOf = (point: number, points: number): string =>
  point === 0
    ? "just before it ran"
    : point === points - 1
      ? "just after it ran"
      : `at write or wait ${point} of the ${points - 2} in its run`;

const leavesTheOutside: Property = (subject, { before, calls: [call] }) =>
  TestRun.run(subject, before, async (trial) => {
    const { outside } = await trial.observe();
    const called = await trial.call(call);
    const fault = firstDifference(
      { outside },
      { outside: (await trial.observe()).outside },
      "After the call",
    );
    if (!fault) skipIfFailed(called);
    return fault;
  });

/** `repeats` is how many more times the undo is run. */
const undoRestores =
  (repeats: number): Property =>
  (subject, { before, calls: [call] }) =>
    TestRun.run(subject, before, async (trial) => {
      const start = await trial.observe();
      const called = await trial.call(call);
      const changed = await trial.observe();
      const left =
        "error" in called &&
        firstDifference(start, changed, "After the call failed and was undone");
      if (left && repeats === 0) return left;
      skipIfFailed(called);
      skipIfUnchanged(start, changed);
      for (let n = 0; n <= repeats; n += 1) {
        const when = n === 0 ? "After the undo" : "After a second undo";
        const thrown = await trial.undo(call);
        const fault =
          thrown === null
            ? firstDifference(start, await trial.observe(), when)
            : `${when}: it threw: ${thrown}`;
        if (fault && n < repeats) throw new Skip("the first undo does not restore");
        if (fault) return fault;
      }
      return undefined;
    });

/** How many points the call has, and where it ends when nothing cuts it short. */
function wholeRun(
  subject: PluginUnderTest,
  before: TestCall[],
  call: TestCall,
): Promise<[number, Observation]> {
  return TestRun.run(subject, before, async (trial) => {
    const start = await trial.observe();
    const { points } = skipIfFailed(await trial.call(call));
    const end = await trial.observe();
    skipIfUnchanged(start, end);
    return [points, end];
  });
}

const undoMendsACut: Property = async (subject, { before, calls: [call] }) => {
  const [points] = await wholeRun(subject, before, call);
  for (const point of cutsAmong(points)) {
    const fault = await TestRun.run(subject, before, async (trial) => {
      const start = await trial.observe();
      const when = `After a kill ${placeOf(point, points)}, and the undo`;
      const [failure] = await trial.crashAt(call, point);
      return failure ? `${when}: ${failure}` : firstDifference(start, await trial.observe(), when);
    });
    if (fault) return fault;
  }
  return undefined;
};

const repeatChangesNothing: Property = (subject, { before, calls: [call] }) =>
  TestRun.run(subject, before, async (trial) => {
    const start = await trial.observe();
    skipIfFailed(await trial.call(call));
    const once = await trial.observe();
    skipIfUnchanged(start, once);
    const again = await subject.ask("repeat", call);
    if ("error" in again) return `A second run with the same key failed: ${again.error.message}`;
    return firstDifference(once, await trial.observe(), "After a second run with the same key");
  });

const rerunMendsACut: Property = async (subject, { before, calls: [call] }) => {
  const [points, end] = await wholeRun(subject, before, call);
  // The last first: a run that was whole can be judged even where no two cases end the same way.
  for (const point of cutsAmong(points).slice(1).reverse()) {
    const whole = point === points - 1;
    if (!whole) await expectRepeatable(subject, [...before, call], end);
    const fault = await TestRun.run(subject, before, async (trial) => {
      const when = `After a kill ${placeOf(point, points)}, and a second run`;
      await trial.crashAt(call, point);
      const expected = whole ? await trial.observe() : end;
      const again = await trial.call(call);
      return "error" in again
        ? `${when}: ${again.error.message}`
        : firstDifference(expected, await trial.observe(), when);
    });
    if (fault) return fault;
  }
  return undefined;
};

/** Lemma 3's condition: with keys that do not meet, the first can be undone from under the second. */
export const keysAreIndependent: Property = async (
  subject,
  { before, calls: [first, second = first] },
) => {
  const found = await TestRun.run(subject, before, async (trial) => {
    const { keys: ours = [] } = skipIfFailed(await trial.call(first));
    const { keys: theirs = [] } = skipIfFailed(await trial.call(second));
    if (ours.some((key) => theirs.some((other) => overlap(key, other))))
      throw new Skip("no two calls had keys that did not meet");
    await trial.undo(first);
    return trial.observe();
  });
  const alone = await endOf(subject, [...before, second]);
  const fault = firstDifference(
    alone,
    found,
    "Their keys do not meet, but after the first of the last two calls is undone",
  );
  if (fault) await expectRepeatable(subject, [...before, second], alone);
  return fault;
};

export const commute: Property = async (subject, { before, calls }) => {
  const inOrder = await TestRun.run(subject, before, async (trial) => {
    const start = await trial.observe();
    for (const call of calls) skipIfFailed(await trial.call(call));
    const end = await trial.observe();
    skipIfUnchanged(start, end);
    return end;
  });
  const fault = await TestRun.run(subject, before, async (trial) => {
    for (const call of calls.toReversed()) {
      const called = await trial.call(call);
      if ("error" in called) return `In the other order, ${called.error.message}`;
    }
    return firstDifference(inOrder, await trial.observe(), "In the other order");
  });
  if (fault) await expectRepeatable(subject, [...before, ...calls], inOrder);
  return fault;
};

/** It adds to `unsteady` what is never the same twice, such as the time, and leaves that out. */
export const survivesRestart =
  (unsteady: Set<string>): Property =>
  async (subject, given) => {
    const run = (restarts: boolean): Promise<Seen> => seenAfter(subject, given, restarts);
    const steady = (path: string): boolean =>
      ![...unsteady].some((each) => `${path}.`.startsWith(`${each}.`));
    const faultIn = (calm: Seen, restarted: Seen): string | undefined => {
      const first = differences(calm, restarted).find(({ path }) => steady(path));
      return (
        first && `With a restart after call ${given.before.length}, ${describeDifference(first)}.`
      );
    };
    if (!faultIn(await run(false), await run(true))) return undefined;

    // Again, each from a new process, to tell what a restart loses from what always differs.
    const afresh = (restarts: boolean): Promise<Seen> => subject.kill().then(() => run(restarts));
    const [calm, twin] = [await afresh(false), await afresh(false)];
    for (const { path } of differences(calm, twin, true)) unsteady.add(path);
    return faultIn(calm, await afresh(true));
  };

type Seen = Record<string, unknown>;

function seenAfter(
  subject: PluginUnderTest,
  { before, calls }: TestCase,
  restart: boolean,
): Promise<Seen> {
  return TestRun.run(subject, [], async (trial) => {
    const earlier: TestOutcome[] = [];
    for (const call of before) earlier.push(await trial.call(call));
    skipIfFailed(earlier.find((called) => "result" in called) ?? (earlier[0] as TestOutcome));
    if (restart) await trial.restart();
    const answers: Seen = {};
    for (const call of calls) {
      const called = await trial.call(call);
      answers[`${call.tool}#${call.n - before.length}`] =
        "result" in called ? called.result : called.error.message;
    }
    return { answers, ...(await trial.observe()) };
  });
}

export async function unmountRestores(subject: PluginUnderTest): Promise<string | undefined> {
  const work = async (trial: TestRun): Promise<string | undefined> => {
    const start = await trial.observe();
    await subject.ask("mount");
    const mounted = await trial.observe();
    const thrown = await subject.ask("unmount").then(() => undefined, messageOf);
    if (!thrown) skipIfUnchanged(start, mounted);
    return thrown ?? firstDifference(start, await trial.observe(), "After a mount and an unmount");
  };
  return TestRun.unmounted(subject, work);
}

/** `kills` marks those that take a new process for each case, and so get fewer cases. */
export const propertiesByEffect: Record<Effect, { name: string; claim: Property; kills?: true }[]> =
  {
    read: [{ name: "changes nothing", claim: leavesTheOutside }],
    state: [{ name: "changes only the state", claim: leavesTheOutside }],
    reversible: [
      { name: "undo restores", claim: undoRestores(0) },
      { name: "undo can be repeated", claim: undoRestores(1) },
      { name: "undo restores after a partial run", claim: undoMendsACut, kills: true },
    ],
    idempotent: [
      { name: "a repeat changes nothing", claim: repeatChangesNothing },
      { name: "a repeat finishes a partial run", claim: rerunMendsACut, kills: true },
    ],
    outward: [],
  };
