import { expect, test, vi } from "vitest";
import { PluginState } from "../../store/plugin/state.ts";
import { emptySession } from "../../store/session/load.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { StreamWriter } from "../../store/stream/writer.ts";
import { AssemblyState } from "../../store/system/assembly-state.ts";
import { failure, project } from "../support/project.ts";

async function open(state, app = project({})) {
  const transcript = new SqliteTranscript(app.home);
  const claimed = await transcript.claim(state.stream);
  const writer = new StreamWriter(await state.replay(transcript), claimed);
  const add = (...bodies) => writer.commit((batch) => bodies.map((body) => batch.add(body)));
  const stored = () => app.entries(state.stream.name, undefined, state.stream.kind).slice(1);
  return { writer, add, stored };
}

const about = { call: "caller:1", tool: "save", effect: "reversible" };
const started = { type: "started", ...about, anchor: null, version: 1, keys: ["tool/a"] };
const changed = (patch) => ({ type: "step", scope: "", patch });

test.each([
  ["a second start", started],
  ["a patch that leads nowhere", changed([["=", ["no", "such"], 1]])],
  ["the reversal of an effect that is not in place", { type: "mount.reversed", effect: "e" }],
])("a plugin's writer refuses %s, with all of its batch, and goes on", async (_, wrong) => {
  const state = new PluginState("p");
  const { writer, add, stored } = await open(state);
  await add(started, changed([["=", [], { n: 0 }]]));

  const error = await failure(add(changed([["=", ["n"], 1]]), wrong));
  expect(error.message).toMatch(/entry was not recorded/);
  expect([stored().length, state.states.get("")]).toEqual([2, { n: 0 }]);
  await add({ type: "finished", ...about });
  expect(stored().at(-1)).toMatchObject({ seq: 4, type: "finished" });
  await writer.close();
});

test("the assembly's writer checks each entry against those before it in its batch", async () => {
  const state = new AssemblyState();
  const { writer, add, stored } = await open(state);
  const mount = { type: "mount", name: "p", source: { path: "p.ts" } };
  expect((await failure(add(mount, mount))).message).toMatch(/the name is taken/);
  expect([stored(), state.mounts.size]).toEqual([[], 0]);
  await add(mount, { type: "kept", name: "p" });
  expect(stored()).toHaveLength(2);
  await writer.close();
});

test("a session's writer commits nothing of a batch whose builder caught a refusal", async () => {
  const { writer, add, stored } = await open(emptySession("s"));
  const swallowing = writer.commit((batch) => {
    expect(() => batch.add({ type: "tool.result", call: "nobody:1", result: 1 })).toThrow();
    batch.add({ type: "client", name: "c" });
  });
  await expect(swallowing).rejects.toThrow(/entry was not recorded/);
  await expect(add({ type: "client", name: "c" })).rejects.toThrow(/entry was not recorded/);
  expect(stored()).toEqual([]);
  await writer.close();
});

test("a plugin's state is copied once for a commit, though the commit is checked first", async () => {
  const state = new PluginState("p");
  const { add } = await open(state);
  await add(changed([["=", [], { n: 0 }]]));
  const copyToCheck = vi.spyOn(state, "copyToCheck");
  await add(changed([["=", ["n"], 1]]), changed([["+", ["m"], 2]]));
  expect(state.states.get("")).toEqual({ n: 1, m: 2 });
  expect(state.states.get("")).toBe(copyToCheck.mock.results[0].value.states.get(""));
  expect(Object.isFrozen(state.states.get(""))).toBe(true);
});
