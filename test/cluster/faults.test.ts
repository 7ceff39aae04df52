// These soaks use three NATS servers and three machines. The model is scripted, and the rest is
// real.
import { rmSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { natsTrio } from "../../bench/nats.ts";
import { machine, machineOf, waitForMachines } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { faultyProxy, hasNats } from "../support/nats.ts";
import { callsPrompt, isRunning, waitForExit } from "../support/project.ts";
import { startWorld } from "../support/world.ts";

const soak = test.runIf(long && hasNats);
const timeout = 400_000;
const sessions = Array.from({ length: 50 }, (_, n) => `s${n}`);
const rounds = ["book", "pay", "book", "ship", "pay", "book", "pay", "book"];
const ordersOf = (session) => rounds.map((tool, n) => [tool, { order: `${session}.${n}` }]);

/**
 * Starts the cluster. "a" starts first, so it leads and runs the plugin, which makes it the worst
 * to lose.
 */
async function cluster() {
  const [world, nats] = await Promise.all([startWorld(), natsTrio()]);
  onTestFinished(nats.kill);
  const proxy = await faultyProxy(nats.servers);
  const config = {
    plugins: { till: world.plugin("till.ts") },
    sessionsPerProcess: 10,
    supervision: { spares: 1 },
  };
  const urls = nats.servers.map(({ url }) => url);
  const apps = ["a", "b", "c"].map((name) =>
    machine(name, { nats: name === "a" ? proxy.urls : urls }, config),
  );
  const handles = [];
  for (const app of apps) handles.push(await app.connect());
  await waitForMachines(apps[1], ["a", "b", "c"]);
  expect(Object.values(await nats.streams()).map(({ cluster }) => cluster.replicas.length)).toEqual(
    [2, 2, 2],
  );
  return { world, nats, wire: proxy, hosts: apps, handles };
}

/**
 * Injects a fault while all 50 sessions are at work, and then checks the world's count of effects.
 */
async function through({ world, hosts: apps, handles }, injectFault, { paymentsInDoubt }) {
  const [, b, c] = apps;
  const turns = sessions.map((id, n) =>
    handles[n % 3].session(id).prompt(callsPrompt(...ordersOf(id))),
  );
  // The clients on "a" may be lost with it. Their sessions must finish all the same.
  for (const turn of turns) turn.catch(() => {});
  await expect
    .poll(() => new Set(world.runs.map(({ order }) => order.split(".")[0])).size)
    .toBe(50);
  expect(world.runs.length).toBeLessThan(300);
  await injectFault();

  await Promise.all(turns.filter((_, n) => n % 3 !== 0));
  const states = async () =>
    (await c.json("sessions")).filter(({ state }) => state === "idle").length;
  await expect.poll(states).toBe(50);
  const ran = (tool) => world.runs.filter((run) => run.tool === tool).map(({ order }) => order);
  const [paid, shipped] = [ran("pay"), world.runs.filter(({ tool }) => tool === "ship")];
  expect(paid.length).toBe(new Set(paid).size);
  expect(new Set(shipped.map(({ key }) => key)).size).toBe(new Set(ran("ship")).size);
  const booked = await handles[1].call("booked");
  let doubts = 0;
  for (const id of sessions) {
    const { results } = JSON.parse((await handles[2].session(id).resume()).text);
    for (const [n, [tool, { order }]] of ordersOf(id).entries()) {
      if (tool === "book") expect([results[n], booked[order]], order).toEqual(["booked", 1]);
      else if (tool === "pay" && results[n].includes("outcome_unknown")) doubts += 1;
      else expect([results[n], ran(tool).includes(order)], order).toEqual([`${tool} done`, true]);
    }
  }
  if (!paymentsInDoubt) expect(doubts).toBe(0);
  await b.expectVerified();
}

async function expectSharedOut(app) {
  const harnesses = (await app.processes()).filter(
    ({ kind, machine }) => kind === "harness" && machine,
  );
  expect([...new Set(harnesses.map(({ machine }) => machine))].sort()).toEqual(["a", "b", "c"]);
}

soak(
  "50 sessions finish when a machine is killed whole and its home deleted",
  { timeout },
  async () => {
    const system = await cluster();
    const [a, b] = system.hosts;
    expect([await machineOf(b, "till"), await machineOf(b, "supervisor")]).toEqual(["a", "a"]);
    const injectFault = async () => {
      await a.killAll();
      rmSync(a.home, { recursive: true });
    };
    await through(system, injectFault, { paymentsInDoubt: true });
    expect(system.world.runs.at(-1).machine).not.toBe("a");
    await a.connect();
    await waitForMachines(a, ["a", "b", "c"]);
  },
);

soak.for(["transcript", "supply", "machines"])(
  "50 sessions finish when the NATS leader of the %s stream is killed",
  { timeout },
  async (stream) => {
    const system = await cluster();
    const { nats, hosts: apps } = system;
    const pid = apps[0].pidOf("till");
    const injectFault = async () => {
      const { leader } = (await nats.streams())[stream].cluster;
      await nats.servers.find(({ name }) => name === leader).kill();
    };
    await through(system, injectFault, { paymentsInDoubt: false });
    expect(isRunning(pid)).toBe(true);
  },
);

soak(
  "50 sessions finish when a machine is cut off, and it works again once let back",
  { timeout },
  async () => {
    const system = await cluster();
    const { world, wire: proxy, hosts: apps, handles } = system;
    const [a, b] = apps;
    const pid = a.pidOf("till");
    const injectFault = async () => {
      proxy.cut();
      await expect.poll(() => world.runs.at(-1).machine).not.toBe("a");
      expect(isRunning(pid)).toBe(false);
      proxy.restore();
    };
    await through(system, injectFault, { paymentsInDoubt: true });
    await waitForMachines(b, ["a", "b", "c"]);
    const before = world.runs.length;
    const turns = sessions
      .slice(0, 12)
      .map((id) => handles[0].session(id).prompt(callsPrompt(["ship", { hold: true }])));
    await world.run(before + 12);
    await expectSharedOut(a);
    for (const run of world.runs) run.release();
    await Promise.all(turns);
  },
);

soak.for([2, 3])(
  "50 sessions finish when %i NATS servers are down for longer than the lease",
  { timeout },
  async (count) => {
    const system = await cluster();
    const { nats, hosts: apps } = system;
    const routers = apps.map((app) => app.pidOf("router"));
    const injectFault = async () => {
      const restarts = await Promise.all(nats.servers.slice(0, count).map((each) => each.crash()));
      await Promise.all(routers.map((pid) => waitForExit(pid)));
      await Promise.all(restarts.map((restart) => restart()));
    };
    await through(system, injectFault, { paymentsInDoubt: true });
    await waitForMachines(apps[0], ["a", "b", "c"]);
  },
);
