import { existsSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { traceOfCall } from "../../actors/harness/steps/imported-calls.ts";
import { KeyLocks } from "../../actors/plugin/calls/key-locks.ts";
import { Journal } from "../../actors/plugin/journal.ts";
import { RemovalFollower } from "../../actors/plugin/state/removal-follower.ts";
import { AnchorRollback } from "../../actors/plugin/undo/anchors.ts";
import { UndoHandler } from "../../actors/plugin/undo/handler.ts";
import { CancelToken } from "../../protocol/async/cancel-token.ts";
import { PluginIndex } from "../../runtime/inspector/history/plugin-index.ts";
import { EffectHistory } from "../../store/plugin/effect-history.ts";
import { savedStateKey } from "../../store/plugin/snapshots.ts";
import { PluginState } from "../../store/plugin/state.ts";
import { createSession } from "../../store/session/tree.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { StreamShortened } from "../../store/stream/stream-state.ts";
import { callingModel, makeCalls, pluginText, project } from "../support/project.ts";

const stream = { kind: "plugin", name: "p" };
const everything = { before: Infinity, force: true };

async function open(limits?, app = project({})) {
  const transcript = new SqliteTranscript(app.home, "process");
  const journal = await Journal.open(transcript, "p", limits);
  onTestFinished(() => journal.close().then(() => transcript.close()));
  const mirror = () => app.read(".logos/plugins/p.jsonl");
  return { app, transcript, journal, mirror };
}

/** In these tests a session's unique id is its name, after "id". */
const about = (session, n, effect) => ({ call: `id${session}:${n}`, tool: "t", effect, session });
const scopeOf = (session, after = 0) => ({ session, callers: [`id${session}`], after, agents: [] });
const changed = (session, n, patch, scope = "") => ({
  ...{ type: "finished", ...about(session, n, "state") },
  ...{ scope, patch },
});
const whole = (value) => [["=", [], value]];
const stateOf = (journal, scope) =>
  journal.withState(scope, async () => journal.state.states.get(scope));

async function write(journal, session, n, key) {
  const call = about(session, n, "reversible");
  await journal.record({ type: "started", ...call, keys: [key], anchor: n, version: 1 });
  await journal.record({ type: "finished", ...call });
}

/** Runs `meanwhile` once, just after the next call of one of an object's methods. */
function after(object, method, meanwhile) {
  const original = object[method].bind(object);
  vi.spyOn(object, method).mockImplementationOnce(async (...args) => {
    const result = await original(...args);
    await meanwhile();
    return result;
  });
}

test("an undo past the horizon takes back the later calls and lists the rest, and an unmount still works", async () => {
  const notes = pluginText(`state: { notes: [] },
    mount: { sign: { anchor: () => "sign", run: () => fs.writeFileSync("sign", ""), undo: (file) => fs.rmSync(file) } },
    tools: {
      note: { effect: "state", run: ({ text }, ctx) => ctx.state.notes.push(text) },
      relay: { effect: "read", run: (args, ctx) => ctx.call("note", args) },
      peek: { effect: "read", run: (_, ctx) => ctx.state.notes },
    }`);
  const app = project({ model: callingModel, plugins: { p: "p.mjs" } }, { "p.mjs": notes });
  const first = await app.start();
  await makeCalls(first.session("s"), ["note", { text: "old" }], ["relay", { text: "nested" }]);
  const { seq } = await first.session("s").snapshot();
  await makeCalls(first.session("s"), ["note", { text: "undone" }]);
  await first.session("s").undo({ to: seq });
  await first.close();

  const { journal } = await open(undefined, app);
  const expected = await journal.shorten({ ...everything, dryRun: true });
  expect(app.entries("p", undefined, "plugin")[0].type).toBe("stream");
  expect(await journal.shorten({ before: Infinity })).toEqual({ entries: 0, bytes: 0 });
  expect(await journal.shorten(everything)).toEqual(expected);
  expect(app.entries("p", undefined, "plugin")).toMatchObject([
    { type: "segment", seq: expected.entries + 1 },
    { type: "snapshot" },
  ]);
  await app.expectVerified();

  const logos = await app.start();
  await makeCalls(logos.session("s"), ["note", { text: "new" }]);
  expect((await logos.session("s").undo({ to: seq, dryRun: true })).left).toEqual([]);
  const reason = expect.stringContaining("past the undo horizon");
  expect(await logos.session("s").undo()).toMatchObject({
    undone: [{ tool: "note", detail: '{"text":"new"}' }],
    left: [
      { tool: "note", detail: "called by relay", reason },
      { tool: "note", detail: '{"text":"old"}', reason },
    ],
  });
  expect(await logos.call("peek")).toEqual(["old", "nested"]);
  expect(existsSync(app.path("sign"))).toBe(true);
  await logos.unmount("p");
  expect(existsSync(app.path("sign"))).toBe(false);
});

test("an undo of one call reads no entry that is earlier, or is about another key", async () => {
  const { transcript, journal } = await open();
  const noise = (session, field, from) =>
    Promise.all(
      Array.from({ length: 200 }, (_, n) =>
        journal.record(changed(session, from + n, [["=", [field], n + 1]])),
      ),
    );
  await journal.record(changed("ann", 1, whole({ mine: 0, theirs: 0 })));
  await noise("ann", "mine", 2);
  await journal.record(changed("ann", 1000, [["=", ["mine"], "last"]]));
  await noise("bob", "theirs", 1);
  await journal.record(changed("bob", 1000, [["=", ["mine"], "bob's"]]));

  let count = 0;
  for (const method of ["read", "find"]) {
    const original = transcript[method].bind(transcript);
    vi.spyOn(transcript, method).mockImplementation(async function* (...args) {
      for await (const page of original(...args)) {
        count += page.length;
        yield page;
      }
    });
  }
  const history = new EffectHistory("p", scopeOf("ann", 999), { conflicts: true });
  const effects = [...(await history.read(transcript)).effects.values()];
  expect(effects).toMatchObject([{ inverse: { patch: [["=", ["mine"], 200]] } }]);
  expect(history.overwriter(effects[0]).writer).toBe('session "bob"');
  // The store reads through its newest few entries, which it has yet to index.
  expect(count).toBeLessThan(100);
});

test("a large state is spread over entries of bounded size, and a reader among them starts afresh", async () => {
  const { app, transcript, journal, mirror } = await open();
  const list = Array.from({ length: 3000 }, (_, n) => `${n}`.repeat(100));
  await journal.record(changed("ann", 1, whole({ b: 0, deep: { list }, a: 0 })));
  for (let n = 2; n < 20; n += 1) await journal.record(changed("ann", n, [["=", ["a"], n]]));
  const readers = await Promise.all(
    [3, 19].map((until) => new PluginState("p").replay(transcript, { until })),
  );
  await journal.shorten(everything);

  const lengths = mirror()
    .split("\n")
    .map(({ length }) => length);
  expect(Math.max(...lengths)).toBeLessThan(270_000);
  const expected = JSON.stringify({ b: 0, deep: { list }, a: 19 });
  expect(JSON.stringify((await new PluginState("p").replay(transcript)).states.get(""))).toBe(
    expected,
  );
  for (const reader of readers)
    await expect(reader.replay(transcript)).rejects.toBeInstanceOf(StreamShortened);
  const index = new PluginIndex("p");
  await index.follow(transcript);
  expect(JSON.stringify(index.states.get("").at(Infinity))).toBe(expected);
  await app.expectVerified();
});

test("a shortening spares the calls of a session whose undo is unfinished", async () => {
  const { transcript, journal } = await open();
  await createSession(transcript, "ann", [{ type: "undo.begin", request: "r:1", to: 0 }]);
  for (const n of [1, 2]) await write(journal, "bob", n, "tool/b");
  await write(journal, "ann", 1, "tool/a");
  expect((await journal.shorten(everything)).entries).toBe(3);
  expect((await new EffectHistory("p", scopeOf("ann")).read(transcript)).effects.size).toBe(1);
});

test("an undo and a shortening that race never leave a call without its anchor", async () => {
  const { transcript, journal } = await open();
  await createSession(transcript, "ann", []);
  for (const n of [1, 2, 3, 4]) await write(journal, "ann", n, `tool/${n}`);

  // The undo begins once the shortening has read the stream.
  const undoing = {
    type: "undoing",
    call: "idann:4",
    by: "idann:9",
    anchored: 8,
    keys: ["tool/4"],
  };
  after(transcript, "list", () => journal.record(undoing));
  const clock = vi.spyOn(Date, "now").mockReturnValue(Date.now() + 2000);
  await journal.shorten({ before: Date.now() - 1000, force: true });
  clock.mockRestore();
  expect(await journal.entry(8)).toMatchObject({ type: "started", anchor: 4 });

  // The shortening comes once the undo has checked its step.
  await write(journal, "ann", 5, "tool/5");
  const undo = vi.fn();
  const plugin = { tools: new Map([["t", { definition: { undo } }]]) };
  const runtime = { plugin, journal, locks: new KeyLocks() };
  const anchors = new AnchorRollback(runtime);
  after(anchors, "rollBackOverlapping", () => journal.shorten(everything));
  const blockers = await new UndoHandler(runtime, anchors).answer(
    { request: { id: "idann:10" }, cancelToken: new CancelToken() },
    { span: scopeOf("ann"), by: "idann:10", call: "idann:5", waitMs: 60_000 },
  );
  expect(blockers).toMatchObject([{ kind: "left", reason: expect.stringContaining("horizon") }]);
  expect(undo).not.toHaveBeenCalled();
});

test("an erasure leaves a later session of the same name, and says what it could not reach", async () => {
  const { app, transcript, journal, mirror } = await open();
  await journal.record(changed("ann", 1, whole({ card: "secret" }), "ann"));
  await journal.record(changed("ann", 2, whole({ visits: 1 })));
  await write(journal, "bob", 1, "tool/docs");
  await write(journal, "ann", 3, "tool/docs/secret.txt");
  await write(journal, "cyd", 1, "tool");
  await journal.forget({ sessions: ["ann"], callers: ["idann"] }, 1);
  await createSession(transcript, "ann", []);
  await journal.record({ ...changed("ann", 1, whole({ card: "new" }), "ann"), call: "later:1" });

  expect((await journal.erase([{ name: "ann", ids: ["idann"] }])).unreached).toEqual([
    { kind: "shared-state", count: 1 },
    { kind: "later-anchor", count: 1 },
  ]);
  expect(mirror()).not.toMatch(/secret|idann/);
  const { states } = await new PluginState("p").replay(transcript);
  expect([states.get(""), states.get("ann")]).toEqual([{ visits: 1 }, { card: "new" }]);
  const history = await journal.readInto(
    new EffectHistory("p", scopeOf("bob"), { conflicts: true }),
  );
  expect(history.overwriter(history.effects.get("idbob:1"))).toEqual({
    key: "tool/docs/(erased)",
    writer: "a session that was erased",
  });
  await app.expectVerified();
});

test("retention spares the state that direct calls have made under a removed session's name", async () => {
  const { transcript, journal, mirror } = await open();
  await journal.record(changed("ann", 1, whole({ card: "secret" }), "ann"));
  await journal.forget({ sessions: ["ann"], callers: ["idann"] }, 0);
  await journal.record({ ...changed("ann", 1, whole({ card: "new" }), "ann"), call: "direct:1" });
  const follower = new RemovalFollower(journal, transcript);
  const erase = [{ name: "ann", ids: ["idann"] }];

  await follower.forget({ before: 0, erase });
  expect(await stateOf(journal, "ann")).toEqual({ card: "new" });
  expect((await new PluginState("p").replay(transcript)).states.get("ann")).toEqual({
    card: "new",
  });
  expect(mirror()).not.toMatch(/secret|idann/);
  await follower.forget({ erase });
  expect(mirror()).not.toMatch(/card|ann/);
});

test("an erasure takes in a call that ends while it is planned", async () => {
  const { transcript, journal, mirror } = await open();
  await journal.record({ type: "started", ...about("ann", 1, "outward") });
  const late = { type: "finished", ...about("ann", 1, "outward"), receipt: { args: "secret" } };
  const read = transcript.read.bind(transcript);
  vi.spyOn(transcript, "read").mockImplementationOnce(async function* (...args) {
    await journal.record(late, { result: "secret" });
    yield* read(...args);
  });
  await journal.erase([{ name: "ann", ids: ["idann"] }]);
  expect(mirror() + JSON.stringify(await transcript.attachments(stream))).not.toMatch(/secret|ann/);
});

test("an imported session does not make a call again whose entries were erased or deleted", async () => {
  const { transcript, journal } = await open();
  const wasMade = async (call, at = Date.now()) =>
    (await traceOfCall(transcript, "p", { call, at })) === "released";
  for (const session of ["ann", "bob"]) await write(journal, session, 1, "tool");
  await journal.erase([{ name: "ann", ids: ["idann"] }]);
  expect([await wasMade("idann:1"), await wasMade("idann:2")]).toEqual([true, false]);
  await journal.forget({ sessions: [], callers: ["idbob"] }, 1);
  await journal.shorten(everything);
  const later = Date.now() + 3_600_000;
  expect([await wasMade("idbob:1"), await wasMade("idbob:2", later)]).toEqual([true, false]);
});

test("sessions' states are loaded when needed, from a snapshot of either format or by a replay", async () => {
  const limits = { cachedStates: 2, minBytesBetween: 1 };
  const { app, transcript, journal } = await open(limits);
  const names = ["a", "b", "c", "d", "e"];
  for (const name of names) await journal.record(changed(name, 1, whole({ name }), name));
  await journal.close();
  const expectStates = async (reopened) => {
    for (const name of names) expect(await stateOf(reopened, name)).toEqual({ name });
  };
  const reopenWith = async (attachments) => {
    const writer = await transcript.claim(stream);
    await writer.append([], attachments);
    await writer.close();
    return (await open(limits, app)).journal;
  };

  const second = await reopenWith({});
  expect(second.state.states.needsLoad("a")).toBe(true);
  await expectStates(second);
  expect([...second.state.states.loaded()]).not.toContain("a");
  await expectStates(await reopenWith({ release: [savedStateKey("a")] }));
  const ofFormat1 = (await new PluginState("p").replay(transcript)).snapshot();
  const release = names.map(savedStateKey);
  await expectStates(await reopenWith({ attach: [["snapshot", ofFormat1]], release }));
});

test("a snapshot that cannot be saved fails no call, and loses no state", async () => {
  const app = project({});
  const transcript = new SqliteTranscript(app.home, "process");
  const writer = await transcript.claim(stream);
  const append = writer.append.bind(writer);
  writer.append = (bodies, extras) =>
    bodies.length > 0
      ? append(bodies, extras)
      : Promise.reject(new RangeError("Invalid string length"));
  vi.spyOn(transcript, "claim").mockResolvedValueOnce(writer);
  const logged = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => logged.mockRestore());
  const journal = await Journal.open(transcript, "p", { cachedStates: 1, minBytesBetween: 1 });
  for (const name of ["a", "b", "c"]) await journal.record(changed(name, 1, whole(name), name));
  expect(await stateOf(journal, "a")).toBe("a");
  await journal.close();
  expect(logged).toHaveBeenCalledWith(expect.stringContaining("could not save a snapshot"));
  await transcript.close();
});
