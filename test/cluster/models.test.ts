import { describe, expect, test } from "vitest";
import { Catalog } from "../../protocol/routing/catalog.ts";
import { deployment, machine, machineOf } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { hasNats } from "../support/nats.ts";
import { startWorld } from "../support/world.ts";

/** A script that reports each call to the world, and answers with its pid once it is released. */
const scriptIn = (world) => `import { connect } from "node:net";
export default ({ session }) => new Promise((resolve) => {
  const socket = connect(${world.env.WORLD_PORT}, "127.0.0.1");
  socket.write(JSON.stringify({ session, pid: process.pid, hold: true }) + "\\n");
  socket.on("close", () => resolve(String(process.pid))).resume();
});`;

describe.skipIf(!hasNats)("a cluster's model nodes", () => {
  test("answer their own machines' sessions, and the leader's stands in for one that fails", async () => {
    const [world, cluster] = await Promise.all([startWorld(), deployment()]);
    const [a, b] = ["a", "b"].map((name) => {
      const model = { provider: "scripted", script: "script.mjs" };
      const config = { model, supervision: { maxRestarts: 0 } };
      return machine(name, cluster, config, { "script.mjs": scriptIn(world) });
    });
    const logos = await a.connect();
    await b.connect();
    await expect.poll(() => a.row("model:b")).toMatchObject({ state: "active", machine: "b" });
    const pids = { a: (await a.row("model")).pid, b: (await a.row("model:b")).pid };

    const turns = new Map(["s", "t", "u", "v"].map((id) => [id, logos.session(id).prompt("Go")]));
    await world.run(turns.size);
    for (const { session, pid } of world.runs)
      expect(pid).toBe(pids[await machineOf(a, `session:${session}`)]);
    const [onB] = world.runs.filter(({ pid }) => pid === pids.b);
    const request = (await a.json("log", onB.session)).find(({ type }) => type === "model.request");
    expect(request.node).toBe("model:b");

    b.write("script.mjs", "export default 0;");
    await logos.restart("model");
    expect((await a.row("model:b")).failure).toMatch(/must be an array or a function/);
    const { pid } = await a.row("model");
    await expect.poll(() => world.runs.filter((run) => run.pid === pid)).toHaveLength(turns.size);
    for (const run of world.runs) run.release();
    for (const turn of turns.values()) expect((await turn).text).toBe(String(pid));
    expect((await b.logos("logs", "model")).stdout).toMatch(/exited with code 1/);

    await b.logos("down");
    await expect.poll(() => a.row("model:b")).toBeUndefined();
  });

  test.runIf(long)("follow an edit of the config, and outlast a change of leader", async () => {
    const cluster = await deployment();
    const saying = (text) => ({ provider: "scripted", script: [text] });
    const [a, b, c] = ["a", "b", "c"].map((name) =>
      machine(name, cluster, { model: saying("old") }),
    );
    for (const app of [a, b, c])
      await app.spawn(["up", "--watch"]).waitForOutput("stderr", "watching for edits");
    const stateOf = async (id) => (await b.row(id))?.state;
    const edit = (app) => {
      const config = JSON.parse(app.read("logos.json"));
      app.write("logos.json", JSON.stringify({ ...config, model: saying("new") }));
    };
    const logos = await b.connect();
    const answers = async (...ids) =>
      Promise.all(ids.map(async (id) => (await logos.session(id).prompt("Go")).text));
    await expect.poll(() => stateOf("model:c")).toBe("active");

    edit(a);
    for (const id of ["model:b", "model:c"])
      await expect.poll(async () => (await b.row(id))?.failure).toMatch(/other models/);
    expect(await answers("s", "t", "u")).toEqual(["new", "new", "new"]);
    for (const app of [b, c]) edit(app);
    for (const id of ["model:b", "model:c"]) await expect.poll(() => stateOf(id)).toBe("active");

    const { pid } = await b.row("model:c");
    await a.logos("down");
    await expect.poll(() => b.row("model")).toMatchObject({ state: "active", machine: "b" });
    expect([await b.row("model:b"), (await b.row("model:c")).pid]).toEqual([undefined, pid]);
    expect(await answers("v", "w", "x")).toEqual(["new", "new", "new"]);
  });
});

test("a call goes again to the model node that was asked, from whichever machine", () => {
  const provides = [{ name: "logos:model", effect: "read" }];
  const expects = ["model", "model:b", "model:c"].map((id) => ({ id, provides }));
  const node = (id) => (id === "supervisor" ? { expects } : undefined);
  const table = { revision: 0, node, provider() {} };
  const catalog = new Catalog({ machine: "c", table, changes: { listen() {} } });
  const asked = [undefined, "model", "model:b", "model:gone"];
  const routed = asked.map((each) => catalog.modelRoute(each).node);
  expect(routed).toEqual(["model:c", "model", "model:b", "model:c"]);
});
