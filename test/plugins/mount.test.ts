import { readdirSync, readFileSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { expectFailure, kill, pluginText, project } from "../support/project.ts";
import { startWorld } from "../support/world.ts";

const saying = (name, text = name) =>
  pluginText(`tools: { ${name}: { effect: "read", run: () => "${text}" } }`);

/** A mount effect that notes its runs and its undos in one file. */
const effect = (name, { run = "", undo = "" } = {}) => `${name}: {
  anchor: () => "${name}",
  async run(ctx) { fs.appendFileSync("log", "+${name} "); ${run} },
  async undo(anchor, ctx) { ${undo}; fs.appendFileSync("log", "-" + anchor + " "); },
}`;
const mounting = (...effects) => pluginText(`mount: { ${effects} }, tools: {}`);
const stop = 'await visit("stop", { hold: true }, {})';

test("the assembly survives a restart, and for each name the later change wins", async () => {
  const files = Object.fromEntries(
    ["a", "b", "c", "d"].map((name) => [`${name}.js`, saying(name)]),
  );
  const app = project(
    { plugins: { a: "a.js", b: "b.js" } },
    { ...files, "b2.js": saying("b", "b2"), "b3.js": saying("b", "b3") },
  );
  const sources = async () =>
    Object.fromEntries(
      (await app.processes()).flatMap(({ id, source }) => (source ? [[id, source.path]] : [])),
    );
  await app.logos("up", "--detach");
  await app.json("mount", "c", "c.js");
  await app.json("swap", "b", "b2.js");
  await app.json("unmount", "a");
  await app.killAll();

  const { stderr } = await app.logos("up", "--detach");
  expect(stderr).toMatch(/"a" is in the config, but was unmounted.*"b" runs .*b2\.js/s);
  expect(await sources()).toEqual({ b: "b2.js", c: "c.js" });
  await app.logos("down");

  const secret = { path: "d.js", env: { TOKEN: "hunter2" } };
  app.write("logos.json", JSON.stringify({ plugins: { a: "a.js", b: "b3.js", d: secret } }));
  const logos = await app.start();
  await logos.mount("a");
  expect(await sources()).toEqual({ a: "a.js", b: "b3.js", c: "c.js", d: "d.js" });
  for (const file of readdirSync(app.path(".logos/assembly"))) {
    expect(readFileSync(app.path(`.logos/assembly/${file}`), "latin1")).not.toContain("hunter2");
  }

  const refusals = [
    [() => logos.mount("c", app.path("c.js")), "already mounted"],
    [() => logos.mount("e"), "The config has no plugin"],
    [() => logos.mount("e", app.path("gone.js")), "there is no file"],
    [() => logos.mount("e", { builtin: "files" }), '"root": it is missing'],
    [() => logos.mount("e", app.path("a.js"), { parent: "x" }), 'No plugin "x"'],
    [() => logos.mount("e", { pth: "a.js" }), '"pth": there is no such key'],
    [() => logos.mount("../e", app.path("a.js")), "not a valid name"],
    [() => logos.unmount("router"), "Logos's own"],
    [() => logos.unmount("e"), 'No plugin "e"'],
    [() => logos.swap("e"), 'No plugin "e"'],
  ];
  for (const [attempt, why] of refusals) await expect(attempt()).rejects.toThrow(why);
  await app.expectVerified();
});

test("mount effects are applied once, and reversed newest first by a later process", async () => {
  const app = project(
    { plugins: { p: "p.js" } },
    { "p.js": mounting(effect("a"), effect("b")), "kid.js": mounting(effect("kid")) },
  );
  const logos = await app.connect();
  await app.kill("p");
  app.write("p.js", mounting(effect("b")));
  await expect(logos.swap("p")).rejects.toThrow('no mount effect "a"');
  app.write("p.js", mounting(effect("a"), effect("b"), effect("c")));
  await logos.swap("p");
  await logos.mount("kid", app.path("kid.js"), { parent: "p" });
  await app.killAll();
  expect(app.read("log")).toBe("+a +b +c +kid ");

  app.write("logos.json", "{}");
  await app.logos("up", "--detach");
  expect(app.read("log")).toBe("+a +b +c +kid -kid -c -b -a ");
  expect((await app.processes()).filter(({ kind }) => kind === "plugin")).toEqual([]);
  await app.expectVerified();
});

test("a mount that fails halfway is rolled back, whether it throws or its process ends", async () => {
  const failing = (run) => mounting(effect("a"), effect("b", { run }), effect("never"));
  const app = project(
    { plugins: { configured: "throws.js" } },
    { "throws.js": failing('throw new Error("no room")'), "exits.js": failing("process.exit(3)") },
  );
  const once = "+a +b -b -a ";
  const { stderr } = await app.logos("up", "--detach");
  expect([stderr, app.read("log")]).toEqual([expect.stringContaining('"b" failed: no room'), once]);
  expectFailure(await app.logos("mount", "x", "throws.js"), 1, /"x" was not mounted.*no room/);
  expectFailure(await app.logos("mount", "x", "exits.js"), 1, /not mounted.*exited with code 3/);
  expect([app.read("log"), await app.row("x")]).toEqual([once.repeat(3), undefined]);
});

test("a mount and an unmount are each finished after kills in the middle", async () => {
  const world = await startWorld();
  const app = project(
    {},
    { "p.js": mounting(effect("a"), effect("b", { run: stop }), effect("c", { undo: stop })) },
  );
  const logos = await app.start();
  const mount = logos.mount("p", { path: app.path("p.js"), env: world.env });
  await kill((await world.run(1)).pid);
  await world.run(2);
  await app.killAll();
  (await world.run(3)).release();
  await mount;
  expect(app.read("log")).toBe("+a +b -b +b -b +b +c ");

  rmSync(app.path("log"));
  const unmount = logos.unmount("p");
  await kill((await world.run(4)).pid);
  await world.run(5);
  await app.killAll();
  (await world.run(6)).release();
  await unmount;
  expect(app.read("log")).toBe("-c -b -a ");
  await app.expectVerified();
});

test("an effect that cannot be reversed is reported, and can be tried again or given up", async () => {
  const jammed = mounting(effect("a"), effect("b", { undo: 'fs.readFileSync("fix")' }));
  const app = project({ plugins: { p: "p.js", q: "p.js" } }, { "p.js": jammed });
  const logos = await app.start();
  rmSync(app.path("log"));
  expectFailure(await app.logos("unmount", "p"), 1, /"b" cannot be undone: ENOENT.*--force/s);
  expect(await app.row("p:unmount")).toMatchObject({ state: "failed" });
  expect((await logos.unmount("q", { force: true })).left).toEqual([
    expect.stringContaining('"b" cannot be undone'),
  ]);
  app.write("fix", "");
  expect(await logos.unmount("p")).toEqual({ left: [] });
  expect(app.read("log")).toBe("-a -b -a ");
});

test("a mount effect waits for the plugin's needs, and can call them as they all leave", async () => {
  const hub = pluginText(`state: [], tools: {
    join: { effect: "state", run: ({ on }, ctx) => { ctx.state = on ? [...ctx.state, "x"] : [] } },
    members: { effect: "read", run: (_, ctx) => ctx.state },
  }`);
  const member = pluginText(`needs: ["join"], tools: {},
    mount: { enrol: { run: (ctx) => ctx.call("join", { on: true }), undo: (_, ctx) => ctx.call("join") } }`);
  const app = project({ plugins: { member: "member.js" } }, { "hub.js": hub, "member.js": member });
  const logos = await app.start();
  await logos.mount("hub", app.path("hub.js"));
  expect(await logos.call("members")).toEqual(["x"]);
  await Promise.all([logos.unmount("hub"), logos.unmount("member")]);
  await logos.mount("hub", app.path("hub.js"));
  expect(await logos.call("members")).toEqual([]);

  await logos.mount("member");
  await logos.close();
  app.write("logos.json", JSON.stringify({ plugins: { hub: "hub.js", member: "member.js" } }));
  expect(await app.json("call", "members")).toEqual(["x"]);
  app.write("logos.json", "{}");
  await app.json("mount", "hub", "hub.js");
  expect(await app.json("call", "members")).toEqual([]);
});
