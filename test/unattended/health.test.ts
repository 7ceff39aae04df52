import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { plainRow } from "../../supervision/status/process-row.ts";
import { troublesOf } from "../../supervision/status/warnings.ts";
import { long } from "../support/long.ts";
import { cli, expectFailure, kill, project, scripted } from "../support/project.ts";

async function problemsOf(app) {
  const { code, stdout } = await app.logos("health", "--json");
  const { ok, problems } = JSON.parse(stdout);
  expect([ok, code]).toEqual(problems.length === 0 ? [true, 0] : [false, 1]);
  return Object.fromEntries(problems.map(({ part, message }) => [part, message]));
}

describe.runIf(process.platform === "linux")("`logos health`", () => {
  test("tells a system that is well from one that is down, frozen or orphaned", async () => {
    const app = project({});
    expect(await problemsOf(app)).toEqual({ system: expect.stringMatching(/not running/) });
    expect(existsSync(app.home)).toBe(false);
    await app.logos("up", "--detach");
    expect(await app.logos("health")).toMatchObject({ code: 0, stdout: "Logos is well.\n" });
    process.kill(app.pidOf("supervisor"), "SIGSTOP");
    expect(await problemsOf(app)).toEqual({ supervisor: '"supervisor" is frozen.' });
    await kill(app.pidOf("supervisor"));
    expect(await problemsOf(app)).toEqual({ system: expect.stringMatching(/2 orphaned/) });
  });

  test("has a line for each part that cannot work", async () => {
    const model = {
      provider: "openai",
      model: "m",
      apiKeyEnv: "NO_SUCH_KEY",
      baseUrl: "http://127.0.0.1:1",
    };
    const app = project(
      { model, agent: "agent.mjs", plugins: { needy: "./needy.mjs" } },
      {
        "agent.mjs": 'throw new Error("no chart");',
        "needy.mjs": 'export default { needs: ["absent"], tools: {} };',
      },
    );
    await app.logos("up", "--detach");
    expect(await problemsOf(app)).toEqual({
      model: expect.stringMatching(/has failed.*NO_SUCH_KEY/),
      needy: expect.stringMatching(/waits for a plugin that offers absent/),
      agent: expect.stringMatching(/no chart/),
    });
  });

  test.runIf(long)("gives up on a router that does not answer", async () => {
    const app = project({});
    await app.logos("up", "--detach");
    const record = JSON.parse(app.read(".logos/system.json"));
    app.write(".logos/system.json", JSON.stringify({ ...record, url: "ws://127.0.0.1:1" }));
    expect(await problemsOf(app)).toEqual({ system: expect.stringMatching(/does not answer/) });
  });

  test.runIf(long)("reports a schedule that is overdue, or paused by a restore", async () => {
    const schedules = { tick: { cron: "* * * * * *", prompt: "Go" } };
    const config = { model: scripted("Done."), schedules, supervision: { hungMs: 60_000 } };
    const [app, restored] = [project(config), project(config)];
    await app.logos("up", "--detach");
    expect(await problemsOf(app)).toEqual({});
    await app.logos("backup", app.path("copy"));
    process.kill(app.pidOf("supervisor"), "SIGSTOP");
    await restored.logos("restore", app.path("copy"));
    await restored.logos("up", "--detach");
    expect(await problemsOf(restored)).toEqual({
      schedules: expect.stringMatching(/by a restore/),
    });
    await expect
      .poll(async () => (await problemsOf(app)).schedules, { timeout: 30_000, interval: 2000 })
      .toMatch(/"tick" is overdue/);
  });

  const mayMount = long && spawnSync("unshare", ["--mount", "true"]).status === 0;
  test.runIf(mayMount)("reports a full disk", async () => {
    const app = project({});
    const script = `mkdir .logos && mount -t tmpfs -o size=8m none .logos && "$@" up --detach
      cat /dev/zero > .logos/filler; "$@" health; echo "exit $?"; rm .logos/filler; "$@" down`;
    const args = ["--mount", "sh", "-c", script, "sh", process.execPath, cli];
    const { stdout } = spawnSync("unshare", args, { cwd: app.folder, encoding: "utf8" });
    expect(stdout).toMatch(/the disk is full.*exit 1/s);
  });
});

test("only a row that cannot do its work is a trouble", () => {
  const of = (kind, state, more = {}) => troublesOf({ ...plainRow("x", kind, state), ...more });
  expect([
    ...of("plugin", "dormant"),
    ...of("plugin", "finished", { failure: "It exited." }),
    ...of("plugin", "starting", { provides: ["lazy"] }),
    ...of("plugin", "active", { restarts: 3, warnings: ["has an odd tool."] }),
    ...of("harness", "queued"),
    ...of("worker", "starting"),
  ]).toEqual([]);
  expect(of("plugin", "restarting")).toEqual([expect.stringMatching(/is restarting/)]);
  expect(of("observer", "active", { warnings: ["cannot send."] })).toEqual(['"x" cannot send.']);
});

describe.runIf(process.platform === "linux")("`logos service`", () => {
  test("prints a unit with escaped paths and no secret, which systemd accepts", async () => {
    const app = project();
    const name = 'a "b" 100% $HOME\\c';
    const server = {
      drainMs: 100_000,
      auth: { keys: { ann: "$" + "{UNSET_KEY}", bo: "literal-secret-key" } },
    };
    app.write(`${name}/logos.json`, JSON.stringify({ server }));
    const { stdout } = await app.logos("service", "--config", `${name}/logos.json`);
    expect(stdout).toContain(
      ` serve --config "${app.folder}/a \\"b\\" 100%% $$HOME\\\\c/logos.json" `,
    );
    expect(stdout).toContain(`\nWorkingDirectory=${app.folder}/a "b" 100%% $HOME\\c\n`);
    expect(Number(/^TimeoutStopSec=(\d+)$/m.exec(stdout)[1])).toBeGreaterThan(124);
    expect(stdout).not.toContain("secret");
    app.write("logos.service", stdout);
    const verified = spawnSync("systemd-analyze", ["verify", "logos.service"], {
      cwd: app.folder,
      encoding: "utf8",
    });
    // Where systemd is not installed, only the text above is checked.
    if (!verified.error) expect(verified).toMatchObject({ status: 0, stderr: "" });
  });

  test("runs `up` for a config with nothing to serve, and refuses a path that it cannot write", async () => {
    const app = project({}, { "a\nb/logos.json": "{}" });
    const { stdout } = await app.logos("service", "--user");
    expect(stdout).toMatch(/ up --config .*WantedBy=default.target/s);
    expect(stdout).not.toContain("User=");
    expectFailure(await app.logos("service", "--config", "a\nb/logos.json"), 2, /cannot name/);
  });
});
