// Calls that arrive together share a commit, and a `state` call may see a change that is pending.
import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, onTestFinished, test, vi } from "vitest";
import { KeyLocks } from "../../actors/plugin/calls/key-locks.ts";
import { ToolExecutor } from "../../actors/plugin/calls/tool-executor.ts";
import { compilePlugin } from "../../actors/plugin/compile.ts";
import { Journal } from "../../actors/plugin/journal.ts";
import { AnchorRollback } from "../../actors/plugin/undo/anchors.ts";
import { UndoHandler } from "../../actors/plugin/undo/handler.ts";
import { CancelToken } from "../../protocol/async/cancel-token.ts";
import { LogosError } from "../../protocol/errors.ts";
import { PluginState } from "../../store/plugin/state.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { SqliteWriter } from "../../store/sqlite/writer.ts";
import { project } from "../support/project.ts";

const tools = {
  add: { effect: "state", run: (_, { state }) => ++state.n },
  get: { effect: "state", run: (_, { state }) => state.n },
  tell: {
    effect: "state",
    run(_, ctx) {
      ctx.progress(ctx.state.n);
      return ctx.call("listen", { n: ctx.state.n++ });
    },
  },
  pay: { effect: "outward", run: () => "paid" },
};

async function open(scope?) {
  const app = project({});
  const transcript = new SqliteTranscript(app.home, "process");
  const journal = await Journal.open(transcript, "p");
  onTestFinished(() => journal.close().then(() => transcript.close()));
  /** All that has left the calls, other than their results. */
  const told = [];
  const caller = {
    catalog: { isReady: true, hooks: () => [], tool: () => ({ effect: "read" }) },
    call: async ({ args }) => ({ result: told.push(`called with ${args.n}`) }),
  };
  const plugin = await compilePlugin({ state: { n: 0 }, scope, tools });
  const runtime = { plugin, journal, caller, locks: new KeyLocks() };
  const anchors = new AnchorRollback(runtime);
  const executor = new ToolExecutor(runtime, anchors);
  let seq = 0;
  const call = (name, session = "s", cancelToken = new CancelToken()) =>
    executor
      .run(plugin.tools.get(name), {
        request: { id: `id${session}:${++seq}`, name, args: {}, session },
        cancelToken,
        onProgress: (data) => typeof data === "number" && told.push(`reported ${data}`),
      })
      .then(({ result }) => result)
      .catch(({ code }) => code);
  const commits = () =>
    app.entries("p", undefined, "plugin").filter(({ more, seq }) => !more && seq > 1).length;
  const stored = async (name = "") =>
    (await new PluginState("p").replay(transcript)).states.get(name);
  return { journal, call, told, commits, stored, undos: new UndoHandler(runtime, anchors) };
}

/** Resolves once the next append has been asked for, which then waits to be allowed or failed. */
function holdNextAppend() {
  const { append } = SqliteWriter.prototype;
  const spy = vi.spyOn(SqliteWriter.prototype, "append");
  onTestFinished(() => spy.mockRestore());
  return new Promise((held) =>
    spy.mockImplementationOnce(function (...args) {
      return new Promise((resolve, reject) =>
        held({
          allow: () => resolve(append.apply(this, args)),
          fail: () => reject(new LogosError("storage_failed", "The disk is full.")),
        }),
      );
    }),
  );
}

test.for([
  ["one state", undefined, [1, 2, 3, 3]],
  ["each session's state", "session", [1, 1, 2, 1]],
])("calls that change %s together share one commit", async ([, scope, results]) => {
  const { call, commits, stored } = await open(scope);
  const calls = [call("add", "a"), call("add", "b"), call("add", "a"), call("get", "b")];
  expect(await Promise.all(calls)).toEqual(results);
  expect([commits(), await stored(scope && "a")]).toEqual([1, { n: results[2] }]);
});

test("outward calls share one commit to start, and one to finish", async () => {
  const { call, commits } = await open();
  await Promise.all(Array.from({ length: 50 }, () => call("pay")));
  expect(commits()).toBe(2);
});

test.for([
  ["allow", [1, 1, 2], 1],
  ["fail", ["storage_failed", 0, 2], 0],
])(
  "nothing leaves a call until the change that it saw is committed: %s",
  async ([end, results, n]) => {
    const { call, told, stored } = await open();
    const held = holdNextAppend();
    const first = call("add");
    const append = await held;
    const calls = [first, call("get"), call("tell")];
    await nextTurn();
    await nextTurn();
    expect([told, await Promise.race([...calls, "none"])]).toEqual([[], "none"]);
    append[end]();
    expect(await Promise.all(calls)).toEqual(results);
    expect(told.sort()).toEqual([`called with ${n}`, `reported ${n}`]);
    expect(await stored()).toEqual({ n: n + 1 });
  },
);

test("a call that saw the change of a cancelled call runs again", async () => {
  const { call, stored } = await open("session");
  const held = holdNextAppend();
  const other = call("add", "other");
  const append = await held;
  const cancelToken = new CancelToken();
  const calls = [other, call("add"), call("add", "s", cancelToken), call("add")];
  await nextTurn();
  cancelToken.abort(new LogosError("cancelled", "It was cancelled."));
  append.allow();
  expect(await Promise.all(calls)).toEqual([1, 1, "cancelled", 2]);
  expect(await stored("s")).toEqual({ n: 2 });
});

test("an undo finds the conflict with a change that is still pending", async () => {
  const { call, undos, stored } = await open();
  await call("add", "a");
  const held = holdNextAppend();
  const later = call("add", "b");
  const append = await held;
  const blockers = undos.answer(
    { request: { id: "ida:9" }, cancelToken: new CancelToken() },
    {
      span: { session: "a", callers: ["ida"], after: 0, agents: [] },
      by: "ida:9",
      call: "ida:1",
      waitMs: 60_000,
    },
  );
  for (let turn = 0; turn < 5; turn += 1) await nextTurn();
  append.allow();
  expect([await later, await blockers]).toMatchObject([2, [{ kind: "conflict" }]]);
  expect(await stored()).toEqual({ n: 2 });
});

test("an entry that breaks an invariant fails alone", async () => {
  const { journal } = await open();
  const started = (call) =>
    journal.record({ type: "started", call, tool: "pay", effect: "outward" });
  const ends = await Promise.allSettled(["c:1", "c:1", "c:2"].map(started));
  expect(ends.map(({ status }) => status)).toEqual(["fulfilled", "rejected", "fulfilled"]);
});

test("large results are spread over several commits", async () => {
  const { journal, commits } = await open();
  const outcome = { result: "x".repeat(3 * 2 ** 20) };
  const finished = (call) => journal.record({ type: "finished", call, effect: "outward" }, outcome);
  await Promise.all(["c:1", "c:2", "c:3"].map(finished));
  expect(commits()).toBe(2);
});
