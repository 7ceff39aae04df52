import fc from "fast-check";
import { expect, test } from "vitest";
import { expectCaught, historiesOf, simulate, withTurns } from "../support/histories.ts";
import { holds } from "../support/search.ts";

/** The conversation at each model call, made from the entries without any of Logos's code. */
function rebuild(entries) {
  const said = [];
  const places = new Map();
  return entries.flatMap(({ type, call, ...entry }) => {
    if (type === "prompt") said.push(entry.text);
    if (type === "undo.end" && entry.notice) said.push(entry.notice);
    if (type === "model.reply") said.push(JSON.stringify(entry.parts));
    if (type === "tool.call") places.set(call, said.push("") - 1);
    if (type === "tool.result")
      said[places.get(call)] =
        entry.result ?? `Error (${entry.error.code}): ${entry.error.message}`;
    return type === "model.request" ? JSON.stringify(said) : [];
  });
}

const spelt = ({ messages }) =>
  JSON.stringify(
    messages.flatMap(
      ({ text, parts, results }) =>
        results?.map((each) => each.text) ?? text ?? JSON.stringify(parts),
    ),
  );

const edits = {
  prompt: () => ({ text: "something else" }),
  context: () => ({ system: "something else" }),
  "model.reply": ({ parts }) => ({ parts: [...parts, { type: "text", text: "and more" }] }),
  "tool.result": ({ error }) =>
    error ? { error: { ...error, message: "" } } : { result: "another" },
};

test("I4: the rebuilt projection is what the model was shown, and an edit to it is refused", () =>
  holds(
    fc.asyncProperty(withTurns, fc.nat(), async (schedule, pick) => {
      const site = await simulate(schedule);
      for (const history of historiesOf(site, "session")) {
        const { stream, entries } = history;
        const shown = site.views.filter(({ session }) => session === stream.name).map(spelt);
        expect([...new Set(shown)]).toEqual(rebuild(entries));

        const seen = entries.filter(({ type }) => type in edits);
        const entry = seen[pick % seen.length];
        expectCaught(
          history,
          entries.with(entry.seq - 1, { ...entry, ...edits[entry.type](entry) }),
          "I4",
        );
      }
    }),
    10,
  ));
