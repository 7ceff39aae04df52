import fc from "fast-check";
import { expect, test } from "vitest";
import { expectCaught, historiesOf, simulate, withTurns } from "../support/histories.ts";
import { checkProperty } from "../support/search.ts";

const sorted = (numbers) => numbers.toSorted((a, b) => a - b);

test("I2: positions, epochs and call ids only go up, and a history in which they do not is refused", () =>
  checkProperty(
    fc.asyncProperty(withTurns, fc.nat(), async (schedule, pick) => {
      for (const history of historiesOf(
        await simulate(schedule),
        "session",
        "plugin",
        "assembly",
        "event",
      )) {
        const { entries } = history;
        expect(entries.map(({ seq }) => seq)).toEqual(entries.map((_, i) => i + 1));
        const epochs = entries.map(({ epoch }) => epoch);
        expect(epochs).toEqual(sorted(epochs));
        const calls = entries.filter(({ type }) => /^(tool\.call|model\.request)$/.test(type));
        const numbers = calls.map(({ call }) => Number(call.replace(`${entries[0].id}:`, "")));
        expect(numbers).toEqual(sorted([...new Set(numbers)]));
        if (entries.length < 3) continue;

        const i = 1 + (pick % (entries.length - 2));
        expectCaught(history, entries.toSpliced(i, 1), "I2");
        expectCaught(history, entries.with(i, { ...entries[i], epoch: 0 }), "I2");
        const [first, second] = calls;
        if (second)
          expectCaught(
            history,
            entries.with(second.seq - 1, { ...second, call: first.call }),
            "I2",
          );
      }
    }),
    10,
  ));
