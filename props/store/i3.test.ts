import fc from "fast-check";
import { expect, test } from "vitest";
import {
  expectCaught,
  historiesOf,
  simulate,
  withInserted,
  withTurns,
} from "../support/histories.ts";
import { checkProperty } from "../support/search.ts";

test("I3: every tool use has exactly one result, and a history with none or two is refused", () =>
  checkProperty(
    fc.asyncProperty(withTurns, fc.nat(), async (schedule, pick) => {
      for (const history of historiesOf(await simulate(schedule), "session")) {
        const { entries } = history;
        const ofType = (wanted) => entries.filter(({ type }) => type === wanted);
        const [calls, results] = [ofType("tool.call"), ofType("tool.result")];
        const asked = ofType("model.reply").flatMap(({ parts }) =>
          parts.filter(({ type }) => type === "call"),
        );
        expect(calls.map(({ name, args }) => [name, args])).toEqual(
          asked.map(({ name, args }) => [name, args]),
        );
        expect(results.map(({ call }) => call).sort()).toEqual(
          calls.map(({ call }) => call).sort(),
        );

        const result = results[pick % results.length];
        expectCaught(history, withInserted(entries, result.seq, result), "I3");
        expectCaught(history, entries.with(result.seq - 1, { ...result, type: "unknown" }), "I3");
      }
    }),
    10,
  ));
