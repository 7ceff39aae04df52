import { readdirSync, readFileSync, renameSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { deployment, machine, waitForMachines } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { faultyProxy, hasNats } from "../support/nats.ts";
import { isRunning, kill, pluginText, project, waitForExit } from "../support/project.ts";
import { processesOf } from "../support/unruly.ts";

const secret = "s3cret-only-in-the-environment";
const files = {
  "env.ts": pluginText(
    'tools: { key: { effect: "read", run: () => process.env.KEY === undefined ? null : [...process.env.KEY].reverse().join("") } }',
  ),
};
const reviving = (supervision = {}) => ({
  supervision: { spares: 0, revive: true, ...supervision },
});
const revivers = (app) =>
  JSON.parse(app.read(".logos/revivers.json")).processes.map(({ pid }) => pid);

/** Waits for a supervisor other than `last` that answers, and returns its pid. */
async function successorOf(app, last) {
  await expect.poll(() => app.pidOf("supervisor"), { timeout: 30_000 }).not.toBe(last);
  return (await app.row("supervisor")).pid;
}

describe.runIf(process.platform === "linux")("a detached system", () => {
  test("replaces its supervisor with the same environment and the last valid config, until `down`", async () => {
    const app = project(reviving(), files);
    // A shell would drop a variable of this name.
    await app.spawn(["up", "--detach"], { env: { "MY.KEY": secret } }).done;
    const [first, router] = [app.pidOf("supervisor"), app.pidOf("router")];
    const plugins = { env: { path: "./env.ts", env: { KEY: "$" + "{MY.KEY}" } } };
    app.write("logos.json", JSON.stringify({ ...reviving(), plugins }));
    await kill(revivers(app)[0]);
    await expect.poll(() => revivers(app).filter(isRunning)).toHaveLength(2);
    for (const pid of [revivers(app)[0], first]) process.kill(pid, "SIGKILL");
    const second = await successorOf(app, first);
    expect(app.pidOf("router")).toBe(router);

    app.write("logos.json", "{ broken");
    for (const pid of [second, app.pidOf("env")]) process.kill(pid, "SIGKILL");
    const third = await successorOf(app, second);
    expect(await app.json("call", "key")).toBe([...secret].reverse().join(""));
    expect((await app.logos("up")).stderr).toMatch(/already up/);
    const stored = readdirSync(app.home, { recursive: true })
      .map((name) => join(app.home, name))
      .filter((file) => statSync(file, { throwIfNoEntry: false })?.isFile());
    expect(stored.filter((file) => readFileSync(file).includes(secret))).toEqual([]);
    expect(readFileSync(`/proc/${router}/environ`, "utf8")).not.toMatch(/s3cret|HANDOVER/);

    // This `down` races with the revivers.
    const waiting = revivers(app);
    process.kill(third, "SIGKILL");
    expect((await app.logos("down")).stderr).toBe("Logos has stopped.\n");
    await waitForExit(...waiting);
    await expect.poll(() => processesOf(app)).toEqual([]);
  });

  test("is the only kind that has revivers", async () => {
    const app = project(reviving({ orphanMs: 200 }));
    const up = app.spawn(["up"]);
    await up.waitForOutput("stderr", "Logos is up");
    for (const pid of [up.child.pid, app.pidOf("supervisor")]) process.kill(pid, "SIGKILL");
    await expect.poll(() => processesOf(app)).toEqual([]);
  });

  test.runIf(long)("replaces a supervisor that is frozen", async () => {
    const app = project(reviving({ hungMs: 400 }));
    await app.logos("up", "--detach");
    const frozen = app.pidOf("supervisor");
    process.kill(frozen, "SIGSTOP");
    await successorOf(app, frozen);
    expect(isRunning(frozen)).toBe(false);
  });

  test.runIf(long)(
    "waits longer after each supervisor that cannot start, and recovers",
    async () => {
      const app = project(reviving());
      await app.logos("up", "--detach");
      const config = app.read("logos.json");
      // A home that has its own transcripts cannot join a cluster.
      app.write(
        "logos.json",
        JSON.stringify({ ...reviving(), cluster: { nats: "nats://127.0.0.1:1" } }),
      );
      await kill(app.pidOf("supervisor"));
      const log = () => app.read(".logos/logs/supervisor.log");
      await expect
        .poll(log, { timeout: 40_000 })
        .toMatch(/has failed.* in 0.25 s.* in 0.5 s.* in 1 s/s);
      app.write("logos.json", config);
      expect(await app.row("supervisor")).toMatchObject({ state: "active" });
    },
  );

  test.runIf(long && hasNats)(
    "does so on a cluster's machine, even while it is cut off",
    { timeout: 120_000 },
    async () => {
      const cluster = { ...(await deployment()), leaseMs: 6000 };
      const proxy = await faultyProxy([{ port: Number(new URL(cluster.nats[0]).port) }]);
      const a = machine("a", { ...cluster, nats: proxy.urls }, reviving());
      const b = machine("b", cluster, reviving());
      for (const app of [a, b]) await app.logos("up", "--detach");
      for (const signal of ["SIGKILL", "SIGSTOP"]) {
        const last = b.pidOf("supervisor");
        if (signal === "SIGKILL") process.kill(b.pidOf("router"), signal);
        process.kill(last, signal);
        await successorOf(b, last);
        await waitForMachines(b, ["a", "b"]);
      }

      proxy.cut();
      await waitForMachines(b, ["b"]);
      expect(await a.logos("health")).toMatchObject({
        code: 1,
        stdout: expect.stringMatching(/cut off from NATS/),
      });
      await kill(a.pidOf("supervisor"));
      const log = () => a.read(".logos/logs/supervisor.log");
      await expect.poll(log, { timeout: 40_000 }).toMatch(/has failed/);
      proxy.restore();
      await waitForMachines(b, ["a", "b"]);
      await expect.poll(async () => (await a.logos("health")).stdout).toBe("Logos is well.\n");
      await a.logos("down");
      await expect.poll(() => processesOf(a)).toEqual([]);
    },
  );

  test.runIf(long).each(["moved", "removed"])("stays down once its home is %s", async (how) => {
    const app = project(reviving());
    await app.logos("up", "--detach");
    const pids = [app.pidOf("supervisor"), ...revivers(app)];
    if (how === "moved") renameSync(app.home, app.path("moved"));
    else rmSync(app.home, { recursive: true });
    await waitForExit(...pids);
    await expect.poll(() => processesOf(app)).toEqual([]);
  });

  test.runIf(long)(
    "survives the kill of a random process every second",
    { timeout: 90_000 },
    async () => {
      const app = project({ ...reviving(), plugins: { env: "./env.ts" } }, files);
      await app.logos("up", "--detach");
      for (let n = 0; n < 30; n += 1) {
        const all = processesOf(app);
        const pid =
          n % 3 === 0 ? app.pidOf("supervisor") : all[Math.floor(Math.random() * all.length)];
        if (isRunning(pid)) process.kill(pid, "SIGKILL");
        // The pause is the rate of the faults, and waits for nothing.
        await new Promise((resolve) => setTimeout(resolve, 1000));
      }
      await expect.poll(() => app.row("env")).toMatchObject({ state: "active" });
    },
  );
});
