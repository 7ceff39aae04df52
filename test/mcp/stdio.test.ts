import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { long } from "../support/long.ts";
import { official, runsOf, server, textOf } from "../support/mcp.ts";
import {
  callingModel,
  failure,
  fixture,
  isRunning,
  kill,
  makeCalls,
  project,
  waitForExit,
} from "../support/project.ts";

const childOf = (pid) => Number(readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8"));

test.skipIf(process.platform !== "linux")(
  "a turn that uses the official servers finishes when each is killed",
  async () => {
    const mcpServers = {
      files: official("filesystem", "my notes"),
      memory: {
        ...official("memory"),
        env: { MEMORY_FILE_PATH: "${workspaceFolder}/memory.jsonl" },
      },
      all: { ...official("everything", "stdio"), tools: { "gzip-file-as-resource": false } },
    };
    const app = project({ model: callingModel, mcpServers }, { "my notes/a.txt": "first" });
    const logos = await app.start();
    const session = logos.session("s");
    const path = app.path("my notes/b.txt");
    const entity = { name: "Ada", entityType: "cat", observations: [] };
    const turn = makeCalls(
      session,
      [
        ["files__write_file", { path, content: "second" }],
        ["memory__create_entities", { entities: [entity] }],
      ],
      ["all__trigger-long-running-operation", { duration: 2, steps: 2 }],
      [
        ["files__read_text_file", { path }],
        ["memory__read_graph"],
        ["all__get-tiny-image"],
        ["files__read_text_file", { path: "/nowhere" }],
      ],
    );
    for await (const { tool } of session.events()) if (tool?.startsWith("all__")) break;
    await Promise.all(Object.keys(mcpServers).map((name) => kill(childOf(app.pidOf(name)))));
    const { results, tools } = await turn;
    expect(results.slice(2)).toEqual([
      expect.stringContaining("Long running operation completed"),
      "second",
      expect.stringContaining('"name": "Ada"'),
      expect.stringContaining("[image 1]"),
      expect.stringMatching(/^Error \(tool_failed\).*Access denied/),
    ]);
    expect(tools).not.toContain("all__gzip-file-as-resource");
    const rows = (await app.processes()).filter(({ kind }) => kind === "plugin");
    expect(rows.map(({ restarts, warnings }) => [restarts, warnings])).toEqual(
      Array(3).fill([1, undefined]),
    );

    const weather = await logos.call("all__get-structured-content", { location: "Chicago" });
    expect(weather.structuredContent).toHaveProperty("temperature");
    const { resources, templates } = await logos.call("all__list_resources");
    expect(templates.length).toBeGreaterThan(0);
    const { uri } = resources[0];
    expect(await logos.call("all__read_resource", { uri })).toMatchObject({
      content: [{ resource: { uri } }],
    });
    expect((await logos.call("all__list_prompts")).prompts).toContainEqual(
      expect.objectContaining({ name: "args-prompt" }),
    );
    const prompt = await logos.call("all__get_prompt", {
      name: "args-prompt",
      arguments: { city: "Lima" },
    });
    expect(prompt.messages[0].content.text).toContain("Lima");
    await app.expectVerified();
  },
);

test("lists, their changes, progress, cancellation and errors carry through, noise or not", async () => {
  const tools = {
    "*": { timeoutMs: 30_000 },
    roll: false,
    mail: { approval: true },
    add: { effect: "idempotent" },
    typo: true,
  };
  const app = project({
    model: callingModel,
    mcpServers: { s: server({ tools }, "noisy", "bad-tools") },
  });
  const logos = await app.start();
  const seen = await makeCalls(logos.session("s"), ["s__grow"], ["s__grown"]);
  expect(seen.results).toEqual(["grew", "new"]);
  expect(seen.tools.filter((name) => !/^[\w-]{1,64}$/.test(name))).toEqual([]);
  expect([seen.tools.length, seen.tools.includes("s__roll")]).toEqual([14, false]);
  expect((await app.row("s")).warnings).toEqual([
    expect.stringMatching(/"dangling" that was left out: its schema refers to #\/nowhere/),
    expect.stringMatching(/left out: it has no name/),
    expect.stringMatching(/has no tool "typo"/),
  ]);

  const dotted = app
    .entries("s", "context")[0]
    .tools.find(({ name }) => name.startsWith("s__files_read_"));
  expect(dotted.input).toEqual({
    type: "object",
    properties: { _filter: { type: "string" }, tags: { type: "array", items: {} }, n: {} },
    required: ["_filter"],
  });
  expect(textOf(await logos.call(dotted.name, { _filter: "a" }))).toBe('{"$filter":"a"}');

  const refused = async (...call) => (await failure(logos.call(...call))).message;
  expect(await refused("s__add", { fail: true })).toBe("s__add failed: 1");
  expect(await refused("s__refuse")).toMatch(/No such colour/);
  expect(await refused("s__mail")).toMatch(/needs approval/);
  expect(await refused("s__huge")).toMatch(/over the limit of 16 MiB/);

  const stop = new AbortController();
  const progress = [];
  const onProgress = (data) => progress.push(data) && stop.abort();
  expect(await refused("s__slow", {}, { signal: stop.signal, onProgress })).toMatch(/cancelled/);
  expect(progress).toEqual([{ progress: 1, total: 2 }]);
  await expect.poll(() => runsOf(app, "cancelled")).toHaveLength(1);
  expect(runsOf(app, "start")).toHaveLength(1);
  expect((await app.logos("logs", "s")).stdout).toMatch(/Listening!.*no line end/s);
});

test("a server's death is its plugin's, and a call follows the effect that its hints give", async () => {
  const wrapped = {
    command: "sh",
    args: ["-c", '"$0" "$@"; exit $?', process.execPath, ...server().args],
  };
  const app = project({ mcpServers: { s: { ...wrapped, hungMs: 500 } } });
  const logos = await app.start();
  const helper = Number(textOf(await logos.call("s__spawn")));
  const mailing = failure(logos.call("s__mail", { hang: true }));
  await expect.poll(() => runsOf(app, "mail")).toHaveLength(1);
  await kill(runsOf(app, "mail")[0]);
  expect((await mailing).code).toBe("outcome_unknown");
  expect([runsOf(app, "mail").length, isRunning(helper)]).toEqual([1, false]);

  expect((await failure(logos.call("s__crash"))).code).toBe("provider_failed");
  const { pid } = JSON.parse(textOf(await logos.call("s__about")));
  expect((await failure(logos.call("s__spin", {}, { timeoutMs: 200 }))).code).toBe("timeout");
  // The server is found to be hung even though new calls keep arriving.
  const counting = logos.call("s__count");
  await waitForExit(pid);
  expect(textOf(await counting)).toBe("0");
  await logos.close();
  expect(runsOf(app, "start").filter(isRunning)).toEqual([]);
});

test.runIf(long)(
  "servers that are missing, broken or silent are named, and the rest work",
  async () => {
    const mcpServers = {
      good: server(),
      missing: { command: "no-such-server" },
      joined: { command: "npx -y something" },
      unset: server({ env: { KEY: "${env:NO_SUCH_KEY}" } }),
      stillborn: server({}, "stillborn"),
      silent: server({}, "silent"),
      late: server({ env: { GATE: "gate" } }),
      leaky: { command: process.execPath, args: ["--key=${KEY}"] },
      mute: server({ startTimeoutMs: 3000 }, "silent"),
      nobody: { url: "http://127.0.0.1:9/mcp?key=hunter2" },
      off: { command: "no-such-server", disabled: true },
    };
    const app = project({ mcpServers }, { ".env": "A=1\n  \n[prod]\nKEY=hunter2hunter2" });
    const call = app.spawn(["call", "late__count"]);
    await call.waitForOutput("stderr", '"late" is still starting');
    expect(textOf(await app.json("call", "good__count"))).toBe("0");
    app.write("gate", "");
    const { code, stdout, stderr } = await call.done;
    expect([code, textOf(JSON.parse(stdout))]).toEqual([0, "0"]);
    const warnings = [
      /"missing" has failed: The command "no-such-server" was not found/,
      /"joined" has failed: .*Put its arguments in "args"/,
      /"unset" has failed: .*the variable NO_SUCH_KEY is not set/,
      /"stillborn" has failed: The server exited with code 1 .*\nDATABASE_URL is not set/,
      /"leaky" has failed: .*\n.*bad option: --key=\$\{KEY\}/,
      /"silent" is still starting/,
      /"mute" has failed: It was not ready within 3 s/,
      /"nobody" has failed: .*127.0.0.1:9/,
    ];
    for (const warning of warnings) expect(stderr).toMatch(warning);
    const records = ["assembly/main", "events/observer", "events/supervisor"];
    expect(stderr + records.map((name) => app.read(`.logos/${name}.jsonl`))).not.toMatch(
      /"off"|hunter2/,
    );
    expect(runsOf(app, "start").filter(isRunning)).toEqual([]);
  },
);

test("a call made in the tick that another is given up on is no excuse for a hung server", () => {
  const args = [fixture("given-up.mjs"), fixture("mcp-server.mjs")];
  const options = { cwd: project().folder, encoding: "utf8", timeout: 60_000 };
  const { status, stderr } = spawnSync(process.execPath, args, options);
  expect([status, stderr]).toEqual([1, "The server answered nothing for 0.5 s.\n"]);
});
