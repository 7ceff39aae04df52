import { describe, expect, test } from "vitest";
import { has, languages, peerIn } from "../support/languages.ts";
import { failure, kill, project, waitForExit } from "../support/project.ts";
import { registerRaw, rowOf } from "../support/raw-node.ts";
import { sharedSystem } from "../support/shared-system.ts";
import { startWorld } from "../support/world.ts";

describe.for(languages)("the %s client", (language) => {
  const it = test.skipIf(!has[language]);

  /** The client under test is `peer`. The plugin `other` has no stream, if Python is installed. */
  const pluginsIn = (world) => ({
    peer: peerIn(language, world),
    other: peerIn(has.python ? "python" : "node", world, "other_"),
  });
  const shared = sharedSystem((world) => ({ plugins: pluginsIn(world) }));

  async function system(more = () => ({}), config = {}) {
    const world = await startWorld();
    const app = project({ plugins: { ...pluginsIn(world), ...more(world) }, ...config });
    return { world, app, logos: await app.start() };
  }

  it("provides tools, and reports each way that one can fail", async () => {
    const { app, logos } = await shared();
    expect(await app.row("peer")).toMatchObject({
      kind: "plugin",
      state: "active",
      provides: expect.arrayContaining(["echo"]),
    });
    for (const value of [
      null,
      false,
      0,
      "",
      [],
      {},
      "é\u2028😀\n\0<",
      [2 ** 53 - 1, -0.5, 1e20, 0.12345678901234568],
      "<".repeat(2 ** 23),
    ]) {
      expect(await logos.call("echo", { value })).toEqual(value);
    }
    expect(await logos.call("whoami", {}, { session: "s" })).toBe("s");
    expect(JSON.stringify(await logos.call("nest", { depth: 100 }))).toHaveLength(200);

    for (const [name, args, code, message] of [
      ["double", {}, "invalid_arguments", /double: n: /],
      ["double", { n: "2" }, "invalid_arguments", /double/],
      ["double", [2], "invalid_arguments", /double/],
      ["fail", {}, "tool_failed", /fail failed: .*out of paper/],
      ["nan", {}, "not_json", /result of nan/],
      ["nest", { depth: 200 }, "too_large", /result of nest/],
    ]) {
      expect(await failure(logos.call(name, args))).toMatchObject({
        code,
        message: expect.stringMatching(message),
      });
    }
    expect(await logos.call("double", { n: 2 })).toBe(4);
  });

  it("runs an id once: a repeat joins it, then gets its result, then is refused", async () => {
    const { world, app } = await shared();
    const caller = await registerRaw(app, "caller");
    const send = () => caller.call("peer", "send", { hold: true }, { id: "c:1" });
    send();
    const sending = await world.run(1);
    send();
    await caller.call("peer", "double", { n: 1 });
    sending.release();
    const replies = () => caller.all("reply").filter(({ id }) => id === "c:1");
    await expect.poll(replies).toMatchObject([{ result: "send done" }, { result: "send done" }]);
    expect(await send()).toMatchObject({ result: "send done" });

    caller.send({ type: "release", from: "caller", to: "peer", caller: "c", upTo: 1 });
    await expect.poll(send).toMatchObject({ error: { code: "outcome_unknown" } });
    expect(world.runs).toHaveLength(1);
  });

  it("passes on progress, and gives a tool its cancel and its deadline", async () => {
    const { world, app, logos } = await shared();
    const abort = new AbortController();
    const onProgress = (data) => data === "waiting" && abort.abort();
    const cancelled = await failure(logos.call("wait", {}, { signal: abort.signal, onProgress }));
    expect(cancelled.code).toBe("outcome_unknown");
    expect(await world.run(1)).toMatchObject({ tool: "stopped" });

    // This caller never cancels, so only the deadline that was sent with the call can end it.
    const caller = await registerRaw(app, "no-cancel");
    expect(await caller.call("peer", "wait", {}, { timeoutMs: 300 })).toMatchObject({
      result: "stopped done",
    });
  });

  it("calls tools, with progress, a deadline and named errors", async () => {
    const { world, logos } = await shared();
    const ask = (name, args, timeoutMs) => logos.call("ask", { name, args, timeoutMs });
    expect(await ask("other_double", { n: 4 })).toEqual({ result: 8, progress: [] });
    expect(await ask("other_fail", {})).toMatchObject({ code: "tool_failed" });
    expect(await ask("nowhere", {})).toMatchObject({ code: "unknown_tool" });
    expect(await ask("other_look", { hold: true }, 1000)).toMatchObject({ code: "timeout" });
    (await world.run(1)).release();
    expect((await ask("other_wait", {}, 1000)).progress).toEqual(["waiting"]);
    expect(await world.run(2)).toMatchObject({ tool: "stopped" });
  });

  it("as a caller, follows the effect of a provider that dies", async () => {
    const { world, logos } = await shared();
    const put = logos.call("ask", { name: "other_put", args: { hold: true } });
    await kill((await world.run(1)).pid);
    (await world.run(2)).release();
    expect(await put).toMatchObject({ result: "put done" });
    expect(world.runs[1].key).toBe(world.runs[0].key);

    const send = logos.call("ask", { name: "other_send", args: { hold: true } });
    await kill((await world.run(3)).pid);
    expect(await send).toMatchObject({ code: "outcome_unknown" });
    expect(await logos.call("ask", { name: "other_send", args: {} })).toMatchObject({
      result: "send done",
    });
    expect(world.runs).toHaveLength(4);
  });

  it("when it is killed, runs again only what may, and repeats no call that it made", async () => {
    const { world, logos } = await system((world) => ({
      stored: peerIn("node", world, "stored_"),
    }));
    const calls = ["look", "put", "send"].map((name) =>
      logos.call(name, { hold: true }).catch(({ code }) => code),
    );
    calls.push(
      logos.call("relay", { name: "stored_send", args: { letter: "nested" }, hold: true }),
    );
    await world.run(5);
    await kill(world.runs.find(({ tool }) => tool === "relay").pid);
    await world.run(8);
    for (const run of world.runs) run.release();
    expect(await Promise.all(calls)).toEqual([
      "look done",
      "put done",
      "outcome_unknown",
      "send done",
    ]);
    expect(
      world.runs
        .slice(5)
        .map(({ tool }) => tool)
        .sort(),
    ).toEqual(["look", "put", "relay"]);
    expect(world.runs.filter(({ letter }) => letter)).toHaveLength(1);
  });

  it("lets nested calls past a full window of their parents", async () => {
    const { app, logos } = await shared();
    const nested = { name: "relay", args: { name: "double", args: { n: 2 } } };
    const results = await Promise.all(
      [logos, await app.start()].flatMap((handle) =>
        Array.from({ length: 300 }, () => handle.call("relay", nested)),
      ),
    );
    expect(new Set(results)).toEqual(new Set([4]));
  });

  // Node is left out: its plugins record their calls in a stream, and have no integer that JSON
  // would round.
  test.skipIf(!has[language] || !has.python || language === "node")(
    "refuses what it could not keep safe",
    async () => {
      const { world, logos } = await shared();
      await expect(logos.call("relay", { name: "other_send" })).rejects.toThrow(
        /may not call other_send.*Make this tool outward/,
      );
      expect(world.runs).toEqual([]);
      expect(await logos.call("forward", { name: "other_send" })).toBe("send done");
      await expect(logos.call("huge")).rejects.toThrow(/would be rounded/);
      await expect(logos.call("send_huge")).rejects.toThrow(/input of other_send.*be rounded/);
    },
  );

  it("subscribes, publishes and keeps its calls, across the death of the router", async () => {
    const { world, app, logos } = await shared();
    const published = [];
    logos.subscribe("out", (data) => published.push(data));
    await logos.call("listen");
    // A broadcast is lossy, so each is repeated until the subscription has taken hold.
    const exchange = async (value) => {
      await expect.poll(() => logos.publish("in", value) ?? logos.call("heard")).toContain(value);
      await expect
        .poll(() => logos.call("announce", { value }).then(() => published))
        .toContain(value);
    };
    await exchange("before");

    const { incarnation } = await rowOf(app, "peer");
    const calls = [
      logos.call("send", { hold: true }),
      logos.call("forward", { name: "other_send", args: { hold: true } }),
    ];
    await world.run(2);
    await app.kill("router");
    for (const run of world.runs) run.release();
    expect(await Promise.all(calls)).toEqual(["send done", "send done"]);
    await exchange("after");
    expect(world.runs).toHaveLength(2);
    expect(await rowOf(app, "peer")).toMatchObject({ incarnation });
  });

  it("tells the supervisor when its calls have settled, and finishes them before it stops", async () => {
    const { world, app } = await system();
    const caller = await registerRaw(app, "caller");
    const sent = caller.call("peer", "send", { hold: true });
    const sending = await world.run(1);
    const settled = caller.call("peer", "logos:settle");
    process.kill(sending.pid, "SIGTERM");
    await expect
      .poll(() => caller.call("peer", "double", { n: 1 }))
      .toMatchObject({ error: { code: "stopping" } });
    expect(caller.all("reply").filter(({ result }) => result === null)).toEqual([]);
    sending.release();
    expect([await sent, await settled]).toMatchObject([{ result: "send done" }, { result: null }]);
    await waitForExit(sending.pid);
  });

  it("drops no call when it is swapped, or when its provider gives way to a standby", async () => {
    const standby = (world) => ({ standby: peerIn("node", world, "other_") });
    const { world, logos } = await system(standby, { approval: { other_put: true } });
    let calls = 0;
    let going = true;
    const callers = [["send"], ["forward", { name: "other_send" }]].map(async (call) => {
      for (; going; calls += 1) await logos.call(...call);
    });
    await logos.swap("peer");
    await logos.unmount("other");
    going = false;
    await Promise.all(callers);
    await expect(logos.call("forward", { name: "other_put" })).rejects.toThrow("needs approval");
    await logos.call("forward", { name: "other_put" }, { approved: true });
    expect(world.runs).toHaveLength(calls + 1);
  });

  it("exits when no supervisor has come within the grace period", async () => {
    const supervision = { orphanMs: 300 };
    const app = project({ plugins: { peer: peerIn(language, {}) }, supervision });
    await app.logos("up", "--detach");
    const { pid } = await app.row("peer");
    await app.kill("supervisor");
    await waitForExit(pid);
  });
});
