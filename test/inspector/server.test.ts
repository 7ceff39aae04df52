import { once } from "node:events";
import { existsSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import WebSocket from "ws";
import { inspect, statusOf } from "../support/browser.ts";
import { pages } from "../support/manual.ts";
import { expectFailure, fixture, pluginText, project, root } from "../support/project.ts";
import { tableOf } from "../support/raw-node.ts";

test("the host, the origin and the token are checked, on HTTP and on the upgrade", async () => {
  const app = project();
  const { url, child, done } = await inspect(app);
  const { origin, port, search } = new URL(url);
  const refused = [
    [url, { host: `rebound.example:${port}` }, 403],
    [url, { host: `127.0.0.1.example:${port}` }, 403],
    [url, { origin: "http://elsewhere.example" }, 403],
    [url, { origin: "http://127.0.0.1:1" }, 403],
    [url, { origin: "null" }, 403],
    [origin, {}, 401],
    [`${url}0`, {}, 401],
    [`${origin}/app.js`, {}, 401],
  ];
  for (const upgrade of [false, true]) {
    for (const [address, headers, status] of refused)
      expect(await statusOf(address, headers, upgrade), JSON.stringify(headers)).toBe(status);
    expect(await statusOf(url, { origin }, upgrade)).toBe(upgrade ? 101 : 200);
  }
  expect(await statusOf(`${origin}/..%2fserver.js${search}`)).toBe(404);
  expectFailure(await app.logos("inspect", "--port", port), 2, /Cannot listen on port/);
  expectFailure(await app.logos("inspect", "--port", "http"), 2, /--port takes a number/);
  child.kill("SIGINT");
  expect((await done).code).toBe(0);
  expect(existsSync(app.home)).toBe(false);
});

test("it is an observer that holds no system, and kills nothing but the system's own", async () => {
  const app = project({});
  const logos = await app.start();
  const { url } = await inspect(app);
  await expect
    .poll(async () => (await tableOf(app)).nodes.find(({ id }) => id.startsWith("inspector:")))
    .toMatchObject({ role: "observer", provides: [] });
  expect(statSync(join(app.home, "inspector")).mode & 0o777).toBe(0o600);
  expect(url).not.toContain(app.read(".logos/token"));

  const socket = new WebSocket(url.replace("http", "ws"));
  await once(socket, "open");
  const ask = async (message) => {
    socket.send(JSON.stringify({ id: 1, ...message }));
    return JSON.parse((await once(socket, "message"))[0]).error;
  };
  const bystander = await inspect(app);
  const kill = { do: "kill", pid: bystander.child.pid };
  expect(await ask({ type: "act", action: kill })).toMatch(/not one of this system's/);
  const outside = { view: "session", session: "../token" };
  expect(await ask({ type: "watch", query: outside })).toMatch(/not the id of a session/);
  socket.send("{");
  expect((await once(socket, "close"))[0]).toBe(1007);

  await logos.close();
  expect(existsSync(join(app.home, "system.json"))).toBe(false);
  for (const each of [url, bystander.url]) expect(await statusOf(each)).toBe(200);
});

test("`chart` prints an agent, a plugin or a session as Mermaid, with names kept as text", async () => {
  const noisy = `console.log("loading"); setInterval(() => {}, 1000); ${pluginText("tools: {}")}`;
  const app = project(
    { agent: fixture("parcel.ts"), plugins: { plain: "plain.js" } },
    { "plain.js": noisy },
  );
  const { stdout } = await app.logos("chart", "agent");
  expect(stdout).toBe(`stateDiagram-v2
  [*] --> ready1
  state "ready" as ready1
  state "open" as open2 {
    state "payment" as payment3 {
      [*] --> due4
      state "due" as due4
      state "paid" as paid5
      paid5 --> [*]
    }
    --
    state "#60;b#62;post#60;#47;b#62;" as bpostb6 {
      [*] --> held7
      state "held" as held7
      state "sent" as sent8
    }
  }
  state "any state" as any_parcel0
  any_parcel0 --> ready1: lose
  ready1 --> open2: prompt
  due4 --> paid5: pay, after 1 h
  held7 --> sent8: a#58;b#59;c [isHeavy]
`);
  await app.logos("run", "Go", "--session", "one");
  expect(await app.json("chart", "session:one")).toEqual({ mermaid: stdout.trimEnd() });
  expect((await app.logos("chart", "plain")).stdout).toBe(
    (await app.logos("chart", "node")).stdout,
  );
  expectFailure(await app.logos("chart", "nothing"), 2, /no chart "nothing".*supervisor/);
});

test("each diagram in the docs is what `chart` prints", async () => {
  // props/sessions/phases.test.ts writes the diagram of a session's lifecycle, and checks it.
  const text = pages
    .filter((page) => !page.endsWith("session-lifecycle.md"))
    .map((page) => readFileSync(join(root, page), "utf8"))
    .join("\n");
  const diagrams = [...text.matchAll(/<!-- logos chart (\S+) -->\n```mermaid\n(.*?)```/gs)];
  expect(diagrams.length).toBeGreaterThan(0);
  expect(diagrams).toHaveLength(text.match(/```mermaid\n(?!sequenceDiagram)/g).length);
  const app = project();
  for (const [, name, drawn] of diagrams)
    expect((await app.logos("chart", name.includes("/") ? join(root, name) : name)).stdout).toBe(
      drawn,
    );
});
