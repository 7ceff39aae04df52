import { afterAll, expect } from "vitest";
import { natsServer, natsTrio } from "../../bench/nats.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { obedient, project } from "./project.ts";

let shared;
let sharedTrio;
afterAll(() => Promise.all([shared, sharedTrio].map(async (each) => (await each)?.kill())));

export const settingsOn = (servers) => ({
  nats: servers.map(({ url }) => url),
  name: uniqueId(),
  machine: "a",
  leaseMs: 20_000,
});

/** Settings for a new deployment, on one server that this file's tests share. */
export async function deployment() {
  shared ??= natsServer();
  return settingsOn([await shared]);
}

/** The same, on three servers. */
export async function replicatedDeployment() {
  sharedTrio ??= natsTrio();
  return settingsOn((await sharedTrio).servers);
}

/** A folder and a home of its own, for one machine. */
export function machine(name, cluster, config = {}, files = {}) {
  const settings = {
    model: obedient,
    durability: "process",
    ...config,
    cluster: { ...cluster, machine: name },
  };
  return Object.assign(project(settings, files), { name });
}

export async function placeOf(app, id) {
  return (await app.row(id))?.machine;
}

/** Once the leader has heard from each, so that each is given work. */
export async function expectMachines(app, names) {
  const heard = async () =>
    (await app.json("ps")).filter(({ kind }) => kind === "router").map((row) => row.machine);
  await expect.poll(async () => (await heard()).sort()).toEqual(names);
}
