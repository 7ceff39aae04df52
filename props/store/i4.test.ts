import fc from "fast-check";
import { expect, test } from "vitest";
import { expectCaught, historiesOf, simulate, withTurns } from "../support/histories.ts";
import { checkProperty } from "../support/search.ts";

/** Rebuilds the conversation at each model call from the entries, without any of Logos's code. */
function rebuild(entries) {
  const messages = [];
  const indexes = new Map();
  return entries.flatMap(({ type, call, ...entry }) => {
    if (type === "prompt") messages.push(entry.text);
    if (type === "undo.end" && entry.notice) messages.push(entry.notice);
    if (type === "model.reply") messages.push(JSON.stringify(entry.parts));
    if (type === "tool.call") indexes.set(call, messages.push("") - 1);
    if (type === "tool.result")
      messages[indexes.get(call)] =
        entry.result ?? `Error (${entry.error.code}): ${entry.error.message}`;
    return type === "model.request" ? JSON.stringify(messages) : [];
  });
}

const serialize = ({ messages }) =>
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
  checkProperty(
    fc.asyncProperty(withTurns, fc.nat(), async (schedule, pick) => {
      const env = await simulate(schedule);
      for (const history of historiesOf(env, "session")) {
        const { stream, entries } = history;
        const shown = env.views.filter(({ session }) => session === stream.name).map(serialize);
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
