import { expect, test } from "vitest";
import { checkPlugin } from "../../runtime/testing.ts";
import { calling, expectFailure, project, scripted } from "../support/project.ts";

const iso = "2027-03-04T10:00:00.000Z";

const bookings = `import { appendFileSync } from "node:fs";
  import { z } from "zod";
  const input = z.object({ when: z.date(), id: z.int64() }).meta({ id: "Booking" });
  const spell = ({ when, id }) => when.getUTCFullYear() + " " + (id + 1n);
  export default {
    tools: {
      book: { input, run: spell, compensate: (args) => appendFileSync("undone", spell(args)) },
      quote: { input, effect: "read", run: spell },
    },
  };`;

test("a model's date and id reach a tool and its compensation, and a typed id is never rounded", async () => {
  const model = scripted(calling("book", { when: iso, id: "9007199254740992" }), "Done.");
  const app = project({ model, plugins: { bookings: "bookings.ts" } }, { "bookings.ts": bookings });
  const session = (await app.start()).session("s");
  await session.prompt("Book it.");
  expect(app.entries("s", "tool.result")).toMatchObject([{ result: "2027 9007199254740993" }]);
  await session.undo();
  expect(app.read("undone")).toBe("2027 9007199254740993");

  const typed = '{"type": "go", "id": 9007199254740993}';
  for (const command of [
    ["call", "book"],
    ["send", "s"],
    ["mount", "other"],
  ]) {
    expectFailure(
      await app.logos(...command, typed),
      1,
      /9007199254740993, which would be rounded/,
    );
  }
});

test("`logos check` generates dates and ids that a tool takes", async () => {
  const file = project(undefined, { "bookings.ts": bookings }).path("bookings.ts");
  const { findings } = await checkPlugin(file, { seed: 1, cases: 3 });
  const verdicts = findings.filter(({ tool }) => tool === "quote").map(({ verdict }) => verdict);
  expect(new Set(verdicts)).toEqual(new Set(["passed"]));
});
