import { execFile } from "node:child_process";
import {
  chmodSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
} from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { Client } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { afterAll, expect, test } from "vitest";
import { checkConfig } from "../../runtime/config/schema.ts";
import { copyExample } from "../../runtime/examples.ts";
import { has } from "../support/languages.ts";
import { long } from "../support/long.ts";
import { blocksOf, GuideReader, pages } from "../support/manual.ts";
import { hasNats, startNats } from "../support/nats.ts";
import { oauthServer } from "../support/oauth-server.ts";
import {
  callingModel,
  cli,
  failure,
  makeCalls,
  Project,
  project,
  root,
  scripted,
} from "../support/project.ts";

const tools = new Project();
const bin = tools.path("bin");
mkdirSync(bin);
symlinkSync(cli, join(bin, "logos"));
for (const name of ["memory", "filesystem"]) {
  const server = `mcp-server-${name}`;
  symlinkSync(join(root, "node_modules/.bin", server), join(bin, server));
}
afterAll(() => tools.remove());

/** The files that the guides assume their reader has. */
const given = {
  "bank.ts": `import { appendFileSync } from "node:fs";
    const note = (line: string) => appendFileSync("bank.txt", line + "\\n");
    export const charge = (cents: number) => (note("charged " + cents), { id: "c1" });
    export const pay = (cents: number, _: { reference: string }) => (note("paid " + cents), { id: "p1" });
    export const find = async (_: string): Promise<{ id: string } | undefined> => undefined;
    export const refund = (id: string, _: { idempotencyKey: string }) => note("refunded " + id);`,
  "db.ts": `import { readFileSync, writeFileSync } from "node:fs";
    export function query(sql: string, [name, value]: unknown[] = []) {
      if (sql.startsWith("DELETE")) return writeFileSync("flags", "{}");
      const flags = JSON.parse(readFileSync("flags", "utf8"));
      if (sql.startsWith("SELECT")) return Object.entries(flags).sort();
      writeFileSync("flags", JSON.stringify({ ...flags, [String(name)]: value }));
    }`,
  "users.mjs": `/** @param {string | null} cookie */
    export const userOfCookie = async (cookie) => cookie === "id=7" ? { id: "u7", roles: [], plan: "pro" } : undefined;`,
  "books.ts": blocksOf("README.md").find(({ file }) => file === "books.ts").text,
  "shop.ts": readFileSync(join(root, "examples/refund/shop.ts"), "utf8"),
};

/** A plugin whose tools answer with their own names. */
const offering = (...names) =>
  `export default { tools: { ${names.map((name) => `${name}: { effect: "read", run: () => "${name}" }`)} } };`;

function open(page, { example, config, files, env } = {}) {
  const app = project(config, { ...given, ...files });
  if (example) copyExample(example, app.folder);
  return { app, guide: new GuideReader(`docs/guides/${page}.md`, app, { bin, env }) };
}

function link(app, ...packages) {
  mkdirSync(app.path("node_modules/@ai-sdk"), { recursive: true });
  for (const scope of ["@types", "@opentelemetry"]) mkdirSync(app.path(`node_modules/${scope}`));
  symlinkSync(root, app.path("node_modules/logos-harness"));
  for (const name of packages)
    symlinkSync(join(root, "node_modules", name), app.path(`node_modules/${name}`));
}

test("all the TypeScript and JavaScript in the manual is in whole files, which compile", async () => {
  const app = project(undefined, { "package.json": '{ "type": "module" }' });
  link(
    app,
    "zod",
    "xstate",
    "vitest",
    "@types/node",
    "@ai-sdk/anthropic",
    "@ai-sdk/react",
    "@opentelemetry/api",
    "ai",
    "openai",
  );
  const written = pages.flatMap((page) =>
    blocksOf(page)
      .filter(({ language }) => /^[jt]s$/.test(language))
      .map(({ file, text }) => {
        expect(file, text).toBeDefined();
        for (const [name, text] of Object.entries(given)) app.write(`${page}/${name}`, text);
        app.write(`${page}/${file}`, text);
        return `${page}/${file}`;
      }),
  );
  expect(written.length).toBeGreaterThan(20);
  const flags = "--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --types node";
  const more = ["--allowImportingTsExtensions", "--checkJs", ...written];
  const tsc = join(root, "node_modules/.bin/tsc");
  const compiling = promisify(execFile)(tsc, [...flags.split(" "), ...more], { cwd: app.folder });
  expect((await compiling.catch((error) => error)).stdout).toBe("");
});

test("plugins", async () => {
  const mail = `export default { tools: { send_mail: { run: ({ text }) => process.env.TOKEN + text } } };`;
  const { app, guide } = open("plugins", { files: { "mail.ts": mail, ".env": "MAIL_TOKEN=t:" } });
  guide.save("basket.ts", "door.ts", "reminders.ts");
  const { plugins } = guide.json("MAIL_TOKEN");
  guide.configure({ plugins: { ...plugins, door: "door.ts", reminders: "reminders.ts" } });
  guide.configure(guide.json('"scripted"'));
  const logos = await app.start();
  await guide.run("logos mount basket");
  expect((await logos.session("monday").prompt("Tea")).text).toBe("Added.");
  expect(await logos.call("order", {}, { session: "monday" })).toEqual({ ordered: 2 });
  expect(await logos.call("look")).toBe("shut");
  await logos.call("open");
  expect(await logos.call("remind")).toBe("t:The invoice is due.");
});

test("serving, and chat front ends", async () => {
  const { app, guide } = open("serving", { example: "starter" });
  link(app, "openai");
  guide.save("ask.mjs", "agent-api.mjs");
  await guide.run("logos serve", {
    async after(_, printed) {
      const [, URL, TOKEN] = /(.*)\n.*Bearer (.*)/.exec(printed);
      const chat = new GuideReader("docs/guides/chat.md", app, { bin, env: { URL, TOKEN } });
      const answers = [];
      for (const line of guide.block("curl").trim().split("\n"))
        answers.push(await chat.shell(line));
      const [, answer, events] = answers;
      expect(events).toContain(JSON.stringify(JSON.parse(answer).text));
      chat.save("chat.ts", "complete.mjs");
      for (const program of ["ask.mjs", "complete.mjs"])
        expect(await chat.shell(`node ${program}`)).toMatch(/\w/);
    },
  });
  expect(app.read("workspace/notes/3.txt")).toContain("water the plants");
  for (const text of ["ANN_KEY", '"user"']) checkConfig(guide.json(text), { folder: app.folder });
  app.write(
    "main.mjs",
    `import { handler, logos } from "./agent-api.mjs";
    const made = await handler.fetch(new Request("http://app.test/v1/sessions", { method: "POST", headers: { cookie: "id=7" } }));
    console.log((await made.json()).owner);
    await handler.drain();
    await logos.close();`,
  );
  expect(await guide.shell("node main.mjs")).toBe("u7\n");
});

test("schedules and webhooks", async () => {
  const { app, guide } = open("schedules", { example: "starter" });
  const webhooks = new GuideReader("docs/guides/webhooks.md", app, { bin });
  link(app);
  guide.save("plan.mjs");
  guide.configure({ ...guide.json("Europe/Oslo"), ...webhooks.json("ORDERS_SECRET") });
  for (const config of [guide.json("maxReminders"), webhooks.json("STRIPE_SECRET")])
    checkConfig(config, { folder: app.folder });
  await app.start();
  const [, listed] = await guide.run("logos schedules run");
  expect(listed).toMatch(/digest .* done/);
  expect(app.read("workspace/notes/1.txt")).toMatch(/digest of 20\d\d-/);
  expect(await guide.shell("node plan.mjs")).toMatch(/^weekly-ann \d{13}/);
});

test("unknown outcomes", async () => {
  const stuck = `export default { tools: { stuck: { timeoutMs: 50, run: () => new Promise(() => {}) } } };`;
  const config = { model: callingModel, plugins: { payments: "payments.ts", stuck: "stuck.ts" } };
  const { app, guide } = open("unknown-outcomes", { config, files: { "stuck.ts": stuck } });
  guide.save("payments.ts");
  guide.configure(guide.json("unknownOutcomes"));
  const logos = await app.start();
  expect(await logos.call("pay", { cents: 5 })).toEqual({ id: "p1" });
  for (const id of ["monday", "tuesday"]) await failure(makeCalls(logos.session(id), ["stuck"]));
  const printed = await guide.run("logos pending");
  expect(printed).toEqual(
    [/settle monday.*settle tuesday/s, /p7/, /safe to try again/].map((each) =>
      expect.stringMatching(each),
    ),
  );
});

test("agents", async () => {
  const config = { model: { provider: "scripted", script: ["Found."] } };
  const { app, guide } = open("agents", { config });
  guide.save("agent.ts", "agent-2.ts", "actors.ts", "searcher.ts");
  app.write("search.ts", offering("search"));
  guide.configure({ agent: "agent.ts", plugins: { books: "books.ts", search: "search.ts" } });
  const prompt = JSON.stringify({ type: "prompt", text: "Book it" });
  expect(await app.json("send", "s", prompt)).toMatchObject({ value: "cooling" });

  copyFileSync(app.path("agent-2.ts"), app.path("agent.ts"));
  const logos = await app.start();
  expect(await logos.session("s").send({ type: "approve" })).toMatchObject({ value: "ready" });
  expect(await logos.call("add", { n: 0 })).toBe(1);
  copyFileSync(app.path("searcher.ts"), app.path("agent.ts"));
  expect((await logos.session().prompt("Look")).text).toBe("Found.");
  guide.save("gate.ts");
  copyFileSync(app.path("gate.ts"), app.path("agent.ts"));
  const gate = logos.session();
  await gate.prompt("May I?");
  expect((await gate.snapshot()).accepts).toEqual(["approve", "reject"]);
});

test("patterns", async () => {
  const { app, guide } = open("patterns", {
    config: { agent: "agent.ts", plugins: { books: "books.ts" } },
  });
  guide.save("saga.ts", "team.ts");
  copyFileSync(app.path("saga.ts"), app.path("agent.ts"));
  const logos = await app.start();
  await logos.session().prompt("[1, 2]");
  expect((await failure(logos.session().prompt('[1, 2, "x"]'))).code).toBe("invalid_arguments");
  expect(await logos.call("add", { n: 0 })).toBe(3);
  const { stdout } = await app.logos("chart", "agent");
  expect(stdout).toMatch(
    /adding2: savepoint order. up to 3 attempts, .* 2 at once.*: undo since order/s,
  );
  copyFileSync(app.path("team.ts"), app.path("agent.ts"));
  expect((await logos.session().prompt("Go")).text).toBe("42");
});

test("types", async () => {
  const { app, guide } = open("types", {
    config: { agent: "typed.ts", plugins: { books: "books.ts" } },
  });
  guide.save("typed.ts", "program.ts");
  link(app);
  app.write("program.mjs", app.read("program.ts").replace(/^import type.*|<typeof \w+>/gm, ""));
  expect(await guide.shell("node program.mjs")).toBe("true 3\n");
});

test("sessions", async () => {
  const { app, guide } = open("sessions");
  app.write(
    "agent.ts",
    `import { createMachine } from "xstate";
     const asking = { tags: "idle", on: { approve: "approved" } };
     const states = { ready: { on: { prompt: "asking" } }, asking, approved: { tags: "idle" } };
     export default { machine: createMachine({ initial: "ready", states }) };`,
  );
  guide.configure({ agent: "agent.ts", sessionsPerProcess: 3 });
  link(app);
  const logos = await app.start();
  await Promise.all(["r1", "r2", "r3"].map((id) => logos.session(id).prompt("Refund")));
  await guide.run("logos send r1");
  expect((await logos.session("r2").snapshot()).value).toBe("approved");
  guide.save("approve.mjs", "follow.mjs", "list.mjs");
  expect(await guide.shell("node approve.mjs")).toBe("approved\n");
  expect(await guide.shell("node follow.mjs")).toMatch(/ prompt\n.* end\n$/s);
  expect(await guide.shell("node list.mjs")).toMatch(/^r3 idle Refund\nr2 .*\nr1 .*\n$/);
  const [found, page] = await guide.run("logos sessions --search");
  expect([found, page]).toEqual(["", expect.stringMatching(/\nr3 .*\nr2 .*\nr1 /)]);
  guide.save("order.mjs");
  await guide.shell("node order.mjs");
  expect(app.entries("k1", "prompt")).toHaveLength(1);
  copyFileSync(join(root, "examples/support/box.png"), app.path("box.png"));
  await guide.run("--file");
  await guide.run("logos rewind");
  await logos.session("k1").prompt("The chart takes a prompt again.");
});

test("owners, hooks and approval", async () => {
  const script = [{ calls: [{ name: "list_orders" }] }, "On its way."];
  const { app, guide: owners } = open("owners", { config: { model: scripted(...script) } });
  const [hooks, approval] = ["hooks", "approval"].map(
    (page) => new GuideReader(`docs/guides/${page}.md`, app, { bin }),
  );
  link(app);
  owners.save("main.mjs", "orders.ts");
  hooks.save("policy.ts");
  approval.save("refunds.ts");
  for (const key of ['"approval"', '"approvals"']) checkConfig(approval.json(key), app);
  const plugins = { orders: "orders.ts", policy: "policy.ts", refunds: "refunds.ts" };
  owners.configure({ plugins, models: { calling: callingModel } });
  const logos = await app.start();
  expect(await owners.shell("node main.mjs")).toBe("On its way.\n");
  expect((await owners.run("logos sessions"))[2]).toContain("A1");

  const refund = async (id, metadata) =>
    makeCalls(await logos.createSession({ id, metadata, model: "calling" }), [
      "refund",
      { cents: 20000 },
    ]);
  expect((await refund("free", { plan: "free" })).results).toEqual([
    expect.stringMatching(/Not on this plan/),
  ]);
  await Promise.all(["monday", "tuesday", "friday"].map((id) => failure(refund(id))));
  expect((await approval.run("logos approve")).join()).toMatch(
    /Refunded 20000.*Refunded 5000.*Not that one/s,
  );
});

test("teams", async () => {
  const { app, guide } = open("teams", { config: { model: callingModel } });
  guide.save("team.ts");
  const { agents } = guide.json('"agents"');
  guide.configure({ agents: { ...agents, support: { ...agents.support, chart: "team.ts" } } });
  const logos = await app.start();
  const agentAfterHandoff = async (plan) => {
    const session = await logos.createSession({ metadata: { plan } });
    const { results } = await makeCalls(session, ["transfer_to_billing"]);
    const { agent } = await session.info();
    expect(results[0]).toMatch(agent === "billing" ? /is now with/ : /cannot be handed over/);
    return agent;
  };
  expect([await agentAfterHandoff("pro"), await agentAfterHandoff("free")]).toEqual([
    "billing",
    "support",
  ]);
  // This model reads its prompt as a list of calls, so the guide's own prompt is not sent.
  const [chart] = await guide.run("logos chart", { only: (line) => line.includes("chart") });
  expect(chart).toContain("logos.handoff.billing [isPaying]");
});

test("skills", async () => {
  const { app, guide } = open("skills");
  app.write("skills/refunds/SKILL.md", guide.block("name: refunds"));
  guide.configure(guide.json('"builtin"'));
  await app.start();
  const [list, read] = await guide.run("logos call");
  expect(list).toContain("- refunds: Decides");
  expect(read).toContain("within 30 days");
  app.write("skills/returns/SKILL.md", "---\ndescription: Books a return.\n---\n");
  await guide.run("logos swap");
  expect(await guide.shell("logos call search_skills")).toContain("- returns: Books a return.");
});

test("undo", async () => {
  const files = { "workspace/a": "", "workspace/b": "" };
  const { app, guide } = open("undo", { config: { model: callingModel }, files });
  guide.save("drafts.ts", "till.ts");
  const { plugins } = guide.json('"builtin"');
  guide.configure({ plugins: { ...plugins, drafts: "drafts.ts", till: "till.ts" } });

  const logos = await app.start();
  const work = [
    ["save", { path: "draft", text: "Dear" }],
    ["charge", { cents: 5 }],
  ];
  await makeCalls(logos.session("monday"), ...work, ["delete_file", { path: "a" }]);
  const present = () => ["draft", ...Object.keys(files)].filter((f) => existsSync(app.path(f)));

  expect(present()).toEqual(["draft", "workspace/b"]);
  await guide.run("--dry-run");
  expect(present()).toEqual(["workspace/a", "workspace/b"]);
  expect(app.read("bank.txt")).toBe("charged 5\nrefunded c1\n");
});

test.runIf(has.python)("assembly", async () => {
  const ocr = "from logos_harness import Node\nNode().run()\n";
  const files = { "rates.ts": offering("rates"), "ocr.py": ocr, motd: "Hello\n" };
  const { app, guide } = open("assembly", { files });
  guide.save("prices.ts", "books-2.ts", "banner.ts");
  const { plugins } = guide.json('"mounts"');
  guide.configure({ plugins: { ...plugins, prices: "prices.ts", books: "books.ts" } });
  const logos = await app.start();
  const prices = [];
  const price = async () => prices.push(await logos.call("price").catch(({ code }) => code));
  await guide.run("logos swap rates", { after: price });
  expect(prices).toEqual(["rates", "rates", "missing_need", "missing_need"]);
  await guide.run("logos mount ocr");

  await logos.call("add", { n: 3 });
  await logos.swap("books", app.path("books-2.ts"));
  expect(await logos.call("cents")).toBe(300);
  await logos.mount("banner", app.path("banner.ts"));
  expect(app.read("motd")).toContain("at work");
  await logos.unmount("banner");
  expect(app.read("motd")).toBe("Hello\n");
});

test.runIf(has.python)("supervision", async () => {
  const ocr = "from logos_harness import Node\nprint('ready', flush=True)\nNode().run()\n";
  const files = { "db.ts": offering("db"), "cache.ts": offering("cache"), "ocr.py": ocr };
  const { app, guide } = open("supervision", { files });
  guide.configure({ ...guide.json('"supervision"'), ...guide.json("ownerTurns") });
  await app.start();
  const [, log] = await guide.run("logos restart");
  expect(log).toContain("ready");
});

test("models, as far as they go with no provider to ask", async () => {
  const { app, guide } = open("models", { files: { ".env": "ANTHROPIC_API_KEY=none" } });
  link(app, "@ai-sdk/anthropic");
  guide.save("model.ts");
  checkConfig(guide.json('{ "model": { "provider": "openai"'), app);
  const { models } = guide.json('"models"');
  guide.configure({ ...guide.json('"module"'), models });
  await app.start();
  expect(await app.row("model")).toMatchObject({ state: "active" });
});

test("mcp", async () => {
  // This stands in for a browser whose user consents.
  const browser = `#!${process.execPath}\nfetch(process.argv[2]);`;
  const files = { "notes/milk.txt": "", "browser.cjs": browser };
  const { app, guide } = open("mcp", { files, env: { BROWSER: "./browser.cjs" } });
  chmodSync(app.path("browser.cjs"), 0o755);
  const config = guide.json("DESK_TOKEN");
  expect(Object.keys(checkConfig(config, app).plugins)).toEqual(["disk", "desk"]);
  // Use the local copy of the server that npx would fetch. Nothing is sent to the other server's
  // address.
  const args = config.mcpServers.disk.args.slice(2).map((path) => path.replace("~", app.folder));
  guide.configure({ mcpServers: { disk: { command: "mcp-server-filesystem", args } } });
  await guide.shell("logos up --detach");
  const [listing] = await guide.run("logos mount memory");
  expect(listing).toContain("milk.txt");
  const { command, args: words } = guide.json('"mcp", "--config"').mcpServers.logos;
  const line = [command, ...words].join(" ").replace("/path/to/", "");
  const request = '{"jsonrpc":"2.0","id":1,"method":"ping"}';
  expect(await guide.shell(`${line} <<EOF\n${request}\nEOF`)).not.toContain("error");

  guide.configure({ model: { provider: "scripted", script: ["On its way"] } });
  await guide.shell("logos down");
  const { support } = guide.json('"--agent"').mcpServers;
  const client = new Client({ name: "reader", version: "1" });
  const flags = support.args.map((word) => word.replace("/path/to/", ""));
  await client.connect(
    new StdioClientTransport({ command: process.execPath, args: [cli, ...flags], cwd: app.folder }),
  );
  const { content } = await client
    .callTool(guide.json('"ask_support"'))
    .finally(() => client.close());
  expect(content[0].text).toBe("On its way");
  await guide.shell("logos up --detach");

  for (const key of ['"roots"', '"signIn"', '"ownerSecrets"']) checkConfig(guide.json(key), app);
  guide.save("save-token.ts");
  const { url } = await oauthServer();
  const local = (text) => text.replace("https://desk.example/mcp", url);
  await guide.shell(local(guide.block("logos login desk '").trim()));
  expect(await guide.shell("logos call desk__mail")).toContain("mail done");
  guide.configure(JSON.parse(local(guide.block('{ "mcpServers": { "desk"'))));
  await guide.run("logos logout desk");
});

test.runIf(has.python && has.go)("python-and-go", async () => {
  const env = { PYTHONPATH: join(root, "protocol/clients/python") };
  const { app, guide } = open("python-and-go", { env });
  guide.save("words.py", "caller.py");
  const { plugins } = guide.json('"plugins"');
  // bus/polyglot.test.ts runs the example, which is this config with its Go plugin.
  expect(plugins).toEqual(
    JSON.parse(readFileSync(join(root, "examples/polyglot/logos.json"), "utf8")).plugins,
  );
  guide.configure({ plugins: { words: plugins.words } });
  const logos = await app.start();
  expect(await logos.call("longest", { texts: ["a", "b c"] })).toBe(2);
  expect((await guide.shell("python3 caller.py")).split("\n")).toContain("2");
});

test("visualizer", async () => {
  const { guide } = open("visualizer", { example: "starter" });
  // inspector/page.test.ts tests the page itself, and the demo's.
  const [address] = await guide.run("logos inspect", { only: (line) => !line.includes("demo") });
  expect(address).toMatch(/^http:\/\/127\.0\.0\.1:\d+\//);
});

const vitest = (app) => `${join(root, "node_modules/.bin/vitest")} run --root '${app.folder}'`;

test.runIf(long)("check", async () => {
  const { app, guide } = open("check", { example: "starter" });
  link(app, "vitest");
  guide.save("flags.ts", "notes.test.ts");
  expect(await guide.shell("logos check flags.ts")).toMatch(/passed +set_flag/);
  expect(await guide.shell(vitest(app))).toContain("1 passed");
});

test.runIf(long)(
  "drills",
  async () => {
    const { app, guide } = open("drills", { example: "starter" });
    link(app, "vitest");
    guide.save("check.ts", "agent.test.ts");
    app.write("steps.json", guide.block('"swap"'));
    // drills/long.test.ts runs the named drills.
    await guide.run("--random 20", { only: (line) => !line.includes("drill paper") });
    expect(await guide.shell(vitest(app))).toContain("1 passed");
  },
  600_000,
);

test.runIf(long)("properties", async () => {
  const { app, guide } = open("properties");
  rmSync(app.path("shop.ts"));
  copyExample("refund", app.folder);
  link(app, "vitest");
  guide.save("refund.test.ts", "property.test.ts");
  expect(await guide.shell(vitest(app))).toContain("2 passed");
  await guide.run("logos check");
});

test.runIf(long && hasNats)("cluster, on one server", async () => {
  const { url } = await startNats();
  const { app, guide } = open("cluster", { example: "starter" });
  // These blocks are not run, because they start servers on fixed ports or run benchmarks.
  for (const text of ["--addr", "--routes", "npm run"]) guide.block(text);
  await guide.shell("logos run Tea --session early");
  const { cluster } = guide.json('"cluster": {');
  const { plugins } = guide.json('"machine"');
  guide.configure({ cluster: { ...cluster, nats: url, machine: plugins.files.machine } });
  guide.configure({ plugins: { ...plugins, notes: "notes.ts" } });
  await guide.run("logos move");
  const [, , answer] = await guide.run("logos log m");
  expect(answer).toBe("Kept as note 2: Remember milk\n");
  expect(app.read("workspace/notes/2.txt")).toBe("Remember milk\n");
  await guide.shell("logos down");
});
