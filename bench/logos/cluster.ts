// Several machines on one computer, with three NATS servers. The first machine leads, and runs the
// plugin.
import { spawn } from "node:child_process";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { connect, type Logos } from "logos-harness";
import { machineTime } from "../../supervision/cluster/fence.ts";
import { type NatsTrio, natsTrio } from "../nats.ts";
import { repeat, shortRounds, underLoad } from "../suite/load.ts";
import { options } from "../suite/options.ts";
import { processTree, sum } from "../suite/processes.ts";
import {
  assertValid,
  callMs,
  type Figures,
  listOf,
  median,
  rounds,
  timeMs,
} from "../suite/timing.ts";
import { echo } from "./calls.ts";
import { coldSwitchMs } from "./recovery.ts";
import { assertCalls, configIn, pidsIn, roundTimes, runIn, settle, shortTurn } from "./system.ts";

type Machine = { folder: string; logos: Logos; supervisor: number };
type Cluster = { nats: NatsTrio; machines: Machine[]; first: Machine; last: Machine };

async function withCluster<T>(
  root: string,
  { size = 2, leaseMs }: { size?: number; leaseMs?: number },
  work: (cluster: Cluster) => Promise<T>,
): Promise<T> {
  const nats = await natsTrio();
  const machines: Machine[] = [];
  try {
    for (const machine of ["a", "b", "c"].slice(0, size)) {
      const folder = join(root, machine);
      const cluster = { nats: nats.servers.map(({ url }) => url), machine, leaseMs };
      mkdirSync(folder);
      writeFileSync(join(folder, "logos.json"), JSON.stringify(configIn({ cluster })));
      await runIn(folder, ["up", "--detach"]);
      const logos = await connect({ home: join(folder, "home") });
      machines.push({ folder, logos, supervisor: pidsIn(folder).get("supervisor") ?? Number.NaN });
    }
    const [first, last] = [machines[0], machines.at(-1)];
    assertValid(first && last, "there is no machine");
    await settle();
    return await work({ nats, machines, first, last });
  } finally {
    await Promise.allSettled(machines.map(({ logos }) => logos.close()));
    await Promise.allSettled(machines.map(({ folder }) => runIn(folder, ["down"])));
    await nats.kill();
  }
}

const secondsOf = async (work: () => Promise<unknown>): Promise<Figures> => ({
  seconds: (await timeMs(work)) / 1000,
});

/** Returns a function that runs a short turn, from each machine's client in rotation. */
function turnOnAny(machines: Machine[]): () => Promise<void> {
  let next = 0;
  return () => shortTurn((machines[next++ % machines.length] as Machine).logos.session());
}

export function steady(root: string): Promise<Figures> {
  return withCluster(root, {}, async ({ last: { logos } }) => ({
    callMs: await callMs(() => echo(logos), 1000),
    roundMs: median(await roundTimes(logos, rounds)),
  }));
}

export function coldSwitch(root: string): Promise<Figures> {
  return withCluster(root, {}, async ({ last }) => ({
    switchMs: await coldSwitchMs(last.folder, last.logos),
  }));
}

/** Measures short turns. The CPU includes NATS's, and the messages are those that NATS is sent. */
export function turns(root: string, size: string): Promise<Figures> {
  return withCluster(root, { size: Number(size) }, async ({ nats, machines, first }) => {
    const sent = async (): Promise<number> =>
      sum(await Promise.all(nats.servers.map((server) => server.messagesIn())));
    // Each machine has processes of its own to warm up.
    const early = await repeat(turnOnAny(machines), 16, (machines.length - 1) * options.seconds);
    const before = await sent();
    const roots = [process.pid, ...machines.map(({ supervisor }) => supervisor)];
    const figures = await underLoad(turnOnAny(machines), roots);
    const messages = ((await sent()) - before) / figures.made;
    await assertCalls(first.logos, shortRounds * (early.count + figures.made));
    return { ...figures, messages };
  });
}

/** With "lease", the machines take no witness, and the other waits for the lease to expire. */
export function takeover(root: string, kind: "default" | "lease"): Promise<Figures> {
  const leaseMs = kind === "lease" ? 20_000 : undefined;
  return withCluster(root, { leaseMs }, async ({ first, last }) => {
    await shortTurn(last.logos.session());
    const pids = processTree(first.supervisor);
    return secondsOf(async () => {
      for (const signal of ["SIGSTOP", "SIGKILL"])
        for (const pid of pids) process.kill(pid, signal);
      await echo(last.logos, "", "note");
    });
  });
}

export function handover(root: string): Promise<Figures> {
  return withCluster(root, {}, async ({ first, last: { logos } }) => {
    const before = await logos.call("pid");
    return secondsOf(async () => {
      process.kill(first.supervisor, "SIGTERM");
      while ((await logos.call("pid")) === before);
    });
  });
}

export function election(root: string): Promise<Figures> {
  return withCluster(root, {}, async ({ nats, last }) => {
    const { leader } = (await nats.streams()).transcript?.cluster ?? {};
    const server = nats.servers.find(({ name }) => name === leader);
    assertValid(server, "the transcript has no leader");
    return secondsOf(() => server.kill().then(() => echo(last.logos, "", "note")));
  });
}

/**
 * Counts the machines that lose their work while 200 clients run turns, and four more processes for
 * each core spin. A machine that reaches its deadline kills its router, whether or not another takes
 * over, so each new router counts.
 */
export function fullLoad(root: string): Promise<Figures> {
  return withCluster(root, { size: 3 }, async ({ machines }) => {
    const seconds = 10 * options.seconds;
    const routers = (): unknown[] => machines.map(({ folder }) => pidsIn(folder).get("router"));
    const before = routers();
    const spin = `for (const end = Date.now() + ${1000 * seconds}; Date.now() < end; );`;
    const spinners = listOf(4 * availableParallelism(), () =>
      spawn(process.execPath, ["-e", spin]),
    );
    let leastMs = Infinity;
    const sampling = setInterval(() => {
      for (const { folder } of machines) {
        const { until } = JSON.parse(readFileSync(join(folder, "home/lease"), "utf8"));
        leastMs = Math.min(leastMs, until - machineTime());
      }
    }, 50);
    await repeat(turnOnAny(machines), 200, seconds).finally(() => {
      clearInterval(sampling);
      for (const spinner of spinners) spinner.kill();
    });
    const takeovers = routers().filter((pid, n) => pid !== before[n]).length;
    return { takeovers, leastSeconds: leastMs / 1000 };
  });
}
