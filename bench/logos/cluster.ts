import { execFileSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Config, Logos } from "logos-harness";
import { type NatsTrio, natsTrio } from "../nats.ts";
import { assertValid, callMs, type Figures, median, rounds, timeMs } from "../suite/timing.ts";
import { echo } from "./calls.ts";
import { afterKill, coldSwitchMs } from "./recovery.ts";
import { cli, configIn, pidsIn, roundTimes, settle, startIn } from "./system.ts";

type Pair = { nats: NatsTrio; logos: Logos; first: string };

/** The first machine leads and runs the plugin. The caller is on the second. */
async function withPair<T>(folder: string, work: (pair: Pair) => Promise<T>): Promise<T> {
  const nats = await natsTrio();
  const on = (machine: string): Config => ({
    cluster: { nats: nats.servers.map(({ url }) => url), machine },
  });
  const first = join(folder, "first");
  const command = (...args: string[]): unknown =>
    execFileSync(process.execPath, [cli, ...args, "--home", "home"], {
      cwd: first,
      stdio: "ignore",
    });
  try {
    mkdirSync(first);
    // Change folder, so that both configs have the same path for the plugin.
    process.chdir(folder);
    writeFileSync(join(first, "logos.json"), JSON.stringify(configIn(on("first"))));
    command("up", "--detach");
    const logos = await startIn(join(folder, "second"), on("second"));
    await settle();
    return await work({ nats, logos, first }).finally(() => logos.close());
  } finally {
    command("down");
    await nats.kill();
  }
}

export function steady(folder: string): Promise<Figures> {
  return withPair(folder, async ({ nats, logos, first }) => {
    const figures = {
      toolMs: await afterKill(first, "plugin", () => echo(logos)),
      callMs: await callMs(() => echo(logos), 3000),
      // The session goes to the machine with less to do, so its model and its tool are on the other.
      roundMs: median(await roundTimes(logos, rounds)),
    };
    const { leader } = (await nats.streams()).transcript?.cluster ?? {};
    const server = nats.servers.find(({ name }) => name === leader);
    assertValid(server, "the transcript has no leader");
    const electionMs = await timeMs(() =>
      server.kill().then(() => logos.call("note", { text: "" })),
    );
    return { ...figures, electionMs };
  });
}

export function coldSwitch(folder: string): Promise<Figures> {
  return withPair(folder, async ({ logos }) => ({
    switchMs: await coldSwitchMs(join(folder, "second"), logos),
  }));
}

export function takeover(folder: string): Promise<Figures> {
  return withPair(folder, async ({ logos, first }) => {
    const pids = [...pidsIn(first).values()];
    const machineMs = await timeMs(() => {
      for (const signal of ["SIGSTOP", "SIGKILL"])
        for (const pid of pids) process.kill(pid, signal);
      return logos.call("note", { text: "" });
    });
    return { machineMs };
  });
}

export function handover(folder: string): Promise<Figures> {
  return withPair(folder, async ({ logos, first }) => {
    const before = await logos.call("pid");
    const stopMs = await timeMs(async () => {
      process.kill(pidsIn(first).get("supervisor") ?? Number.NaN, "SIGTERM");
      while ((await logos.call("pid")) === before);
    });
    return { stopMs };
  });
}
