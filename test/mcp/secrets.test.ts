import { expect, test } from "vitest";
import { deployment, machine } from "../support/cluster.ts";
import { server } from "../support/mcp.ts";
import { hasNats } from "../support/nats.ts";
import { failure, kill, pluginText, project, withSpare } from "../support/project.ts";

const blurt =
  "console.error(process.env.FILED, process.env.GIVEN, process.env.MODE, process.env.https_proxy)";
const env = { GIVEN: "given-made-up-1", MODE: "production" };
const files = {
  ".env": "https_proxy=http://ann:proxy-made-up@127.0.0.1:9",
  "server.env": "FILED=filed-made-up-2",
  "dies.mjs": `${blurt}; process.exit(1);`,
  "later.mjs": pluginText(`tools: { die: { run() { ${blurt}; process.exit(1); } } }`),
};
const mcpServers = {
  desk: { command: process.execPath, args: ["dies.mjs"], env, envFile: "server.env", oauth: {} },
};

test("a child's secrets are masked in what is shown and recorded, also by a later supervisor", async () => {
  const plugins = {
    later: { path: "later.mjs", env: { GIVEN: "later-made-up-3" }, restart: "temporary" },
  };
  const app = project({ ...withSpare, mcpServers, plugins }, files);
  const logos = await app.start();
  const { failure: reason } = await app.row("desk");
  expect(reason).toContain("${FILED} ${GIVEN} production ${https_proxy}");
  expect(reason).toContain('has "oauth", which Logos does not act on');

  const first = app.pidOf("supervisor");
  await kill(first);
  await expect.poll(async () => (await app.row("supervisor"))?.pid ?? first).not.toBe(first);
  await failure(logos.call("die"));
  await expect.poll(async () => (await app.row("later")).output).toContain("${GIVEN}");
  const records = ["system.json", "events/supervisor.jsonl", "events/observer.jsonl"];
  const shown = [(await app.logos("ps")).stdout, JSON.stringify(await app.processes())];
  expect([...shown, ...records.map((name) => app.read(`.logos/${name}`))].join()).not.toContain(
    "made-up",
  );
});

test.skipIf(!hasNats)("they are masked on a cluster too", async () => {
  const app = machine("a", await deployment(), { mcpServers }, files);
  await app.connect();
  await expect.poll(async () => (await app.row("desk")).failure).toContain("${FILED} ${GIVEN}");
  expect(JSON.stringify(await app.processes())).not.toContain("made-up");
});

test("a key of another program's that is meant to protect gets a warning", async () => {
  const entry = server({ sandbox: true, auth: {}, headersHelper: "x", oauth: false });
  const app = project(undefined, { ".mcp.json": JSON.stringify({ mcpServers: { s: entry } }) });
  const { stderr } = await app.logos("call", "s__count", "--config", ".mcp.json");
  const keys = [...stderr.matchAll(/"s" has "(\w+)"/g)].map(([, key]) => key);
  expect(keys.sort()).toEqual(["auth", "headersHelper", "sandbox"]);
});
