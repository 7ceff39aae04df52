// Runs Logos as PID 1 of a pid namespace, as a container does. Every pid here is as seen from outside.
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { describe, expect, onTestFinished, test } from "vitest";
import { long } from "../support/long.ts";
import { cli, project } from "../support/project.ts";

const unshare = ["--pid", "--fork", "--mount-proc", "--kill-child"];
const isPermitted = spawnSync("unshare", [...unshare, "true"]).status === 0;
const node = process.execPath;

const plugin = `import { spawn } from "node:child_process";
  import fs from "node:fs";
  spawn("sleep", ["600"], { stdio: "ignore" });
  fs.appendFileSync("lives", "x");
  const until = async (file) => { while (!fs.existsSync(file)) await new Promise((go) => setTimeout(go, 10)); };
  export default { tools: { slow: { effect: "outward", async run() {
    fs.writeFileSync("begun", ""); await until("go"); fs.writeFileSync("ended", ""); return 1; } } } };`;

function procFile(pid, name) {
  try {
    return readFileSync(`/proc/${pid}/${name}`, "utf8");
  } catch {
    return "";
  }
}

function descendantsOf(pid) {
  const children = procFile(pid, `task/${pid}/children`).split(" ").filter(Boolean).map(Number);
  return children.flatMap((child) => [child, ...descendantsOf(child)]);
}

async function container(app, ...args) {
  const outer = spawn("unshare", [...unshare, node, cli, ...args], { cwd: app.folder });
  onTestFinished(() => void outer.kill("SIGKILL"));
  const exited = once(outer, "exit");
  let output = "";
  for (const pipe of [outer.stdout, outer.stderr]) pipe.on("data", (text) => (output += text));
  await expect.poll(() => output).toMatch(/Logos is up|http:/);
  const all = () => descendantsOf(outer.pid);
  const [first] = all();
  const innerPid = (pid) => Number(/^NSpid:.*\s(\d+)$/m.exec(procFile(pid, "status"))?.[1]);
  return {
    first,
    exited,
    output: () => output,
    pidOf: (id) => all().find((pid) => innerPid(pid) === app.pidOf(id)),
    zombies: () => all().filter((pid) => /\) Z /.test(procFile(pid, "stat"))),
    exec: (...more) =>
      spawn(
        "nsenter",
        ["-t", String(first), "-p", "-m", `--wd=${app.folder}`, node, cli, ...more],
        { stdio: "ignore" },
      ),
  };
}

describe.runIf(isPermitted)("as PID 1, where `unshare --pid` is permitted", () => {
  const commands = long ? [["up"], ["serve", "--port", "0"]] : [["up"]];
  test.each(commands)(
    "`%s` leaves no zombie after kills, and drains on SIGTERM",
    async (...args) => {
      const app = project({ plugins: { a: "./a.mjs" } }, { "a.mjs": plugin });
      const box = await container(app, ...args);
      const last = app.pidOf("supervisor");
      process.kill(box.pidOf("supervisor"), "SIGKILL");
      await expect.poll(() => app.pidOf("supervisor")).not.toBe(last);
      // The plugin is now an orphan, and its kill makes one of its helper.
      process.kill(box.pidOf("a"), "SIGKILL");
      await expect.poll(() => app.read("lives")).toBe("xx");
      await expect.poll(box.zombies).toEqual([]);

      const caller = box.exec("call", "slow");
      await expect.poll(() => existsSync(app.path("begun"))).toBe(true);
      // The system outlasts `up` for a dead client's call, and the container must do so too.
      process.kill(descendantsOf(caller.pid)[0], "SIGKILL");
      await once(caller, "exit");
      process.kill(box.first, "SIGTERM");
      await expect.poll(box.output).toMatch(/waiting for running calls/);
      app.write("go", "");
      expect(await box.exited).toEqual([0, null]);
      expect([existsSync(app.path("ended")), existsSync(app.path(".logos/system.json"))]).toEqual([
        true,
        false,
      ]);
    },
  );

  test.runIf(long)(
    "a home that a killed container left, with the same pids, starts cleanly",
    async () => {
      const app = project({ plugins: { a: "./a.mjs" } }, { "a.mjs": plugin });
      for (const lives of ["x", "xx", "xxx"]) {
        const box = await container(app, "up");
        expect(box.output()).toBe("Logos is up. Stop it with Ctrl-C.\n");
        expect(app.read("lives")).toBe(lives);
        expect(await once(box.exec("health"), "exit")).toEqual([0, null]);
        process.kill(box.first, "SIGKILL");
        await box.exited;
      }
    },
  );
});
