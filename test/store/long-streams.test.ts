import { expect, test } from "vitest";
import { emptySession } from "../../store/session/load.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { sessionStream } from "../../store/stream/transcript.ts";
import { long } from "../support/long.ts";
import { callingModel, makeCalls, pluginText, project } from "../support/project.ts";

const counter = pluginText(`state: { rows: { first: 0 } }, tools: {
  bump: { effect: "state", run: (_, ctx) => ++ctx.state.rows.first },
  peek: { effect: "read", run: (_, ctx) => ctx.state.rows.first },
}`);

/** Appends state calls to a plugin's stream, as if a program had made them. */
async function recordCalls(app, plugin, patches) {
  const writer = await new SqliteTranscript(app.home).claim({ kind: "plugin", name: plugin });
  const about = { type: "finished", tool: "bump", effect: "state" };
  await writer.append(patches.map((patch, i) => ({ ...about, call: `program:${i + 1}`, patch })));
  await writer.close();
}

// If replay copied the rows for each change, this plugin would not start within its time limit.
test.runIf(long)(
  "a plugin with 100,000 rows and 5,000 small changes starts, and a call to it is undone",
  async () => {
    const app = project(
      { model: callingModel, plugins: { wide: "wide.mjs" } },
      { "wide.mjs": counter },
    );
    const rows = Object.fromEntries(Array.from({ length: 100_000 }, (_, i) => [`row${i}`, i]));
    const changes = Array.from({ length: 5000 }, (_, i) => [["=", ["rows", "first"], i + 1]]);
    await recordCalls(app, "wide", [[["=", [], { rows: { first: 0, ...rows } }]], ...changes]);

    const logos = await app.start();
    const session = logos.session("s");
    await makeCalls(session, ["bump", {}]);
    expect(await logos.call("peek")).toBe(5001);
    await session.undo();
    expect(await logos.call("peek")).toBe(5000);
  },
);

test("a long replay lets the event loop run between its pages", async () => {
  const transcript = new SqliteTranscript(project({}).home);
  const writer = await transcript.claim(sessionStream("s"));
  await writer.append(Array.from({ length: 5000 }, () => ({ type: "unknown" })));
  await writer.close();

  let turnsOfTheLoop = 0;
  const count = () => {
    turnsOfTheLoop += 1;
    counting = setImmediate(count);
  };
  let counting = setImmediate(count);
  const seen = new Set();
  await emptySession("s").replay(transcript, { onEntry: () => seen.add(turnsOfTheLoop) });
  clearImmediate(counting);
  expect(seen.size).toBeGreaterThanOrEqual(5);
});
