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

const letters = {
  stream: "H",
  prompt: "P",
  "model.request": "q",
  "model.reply": "a",
  "tool.call": "c",
  "tool.result": "r",
  "turn.end": "E",
  "undo.begin": "U",
  "undo.end": "V",
};

/** A header, then turns and undos. A turn is questions and answers, with calls between them. */
const grammar = /^H(Pqa(c+r+qa)+E|UV)+$/;

test("I1: a session's entries are in a well-formed order, and one out of place is refused", () =>
  checkProperty(
    fc.asyncProperty(withTurns, fc.nat(), async (schedule, pick) => {
      for (const history of historiesOf(await simulate(schedule), "session")) {
        const { entries } = history;
        expect(entries.map(({ type }) => letters[type] ?? "").join("")).toMatch(grammar);

        const [inside, outside] = ["prompt", "turn.end"].map(
          (type) => entries.find((entry) => entry.type === type).seq,
        );
        const misplaced = [
          withInserted(entries, 1 + (pick % entries.length), entries[0]),
          withInserted(entries, inside, { type: "prompt", request: "x:1", text: "again" }),
          withInserted(entries, inside, { type: "undo.begin", request: "x:1", to: 0 }),
          withInserted(
            entries,
            outside,
            entries.find(({ type }) => type === "tool.call"),
          ),
          withInserted(entries, outside, { type: "undo.end" }),
        ];
        for (const tampered of misplaced) expectCaught(history, tampered, "I1");
      }
    }),
    10,
  ));
