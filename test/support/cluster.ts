import { expect } from "vitest";
import { natsServer, natsTrio } from "../../bench/nats.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { sharedByFile } from "./per-file.ts";
import { callingModel, project } from "./project.ts";

const sharedServer = sharedByFile(natsServer, (server) => server.kill());
const sharedTrio = sharedByFile(natsTrio, (trio) => trio.kill());

export const settingsOn = (servers) => ({
  nats: servers.map(({ url }) => url),
  name: uniqueId(),
  machine: "a",
  leaseMs: 20_000,
});

/** Returns the settings of a new deployment, on one server that the tests of a file share. */
export async function deployment() {
  return settingsOn([await sharedServer()]);
}

/** Returns the settings of a new deployment, on three servers that the tests of a file share. */
export async function replicatedDeployment() {
  return settingsOn((await sharedTrio()).servers);
}

/** Returns the project of one machine of a cluster, with a folder and a home of its own. */
export function machine(name, cluster, config = {}, files = {}) {
  const settings = {
    model: callingModel,
    durability: "process",
    ...config,
    cluster: { ...cluster, machine: name },
  };
  return Object.assign(project(settings, files), { name });
}

export async function machineOf(app, id) {
  return (await app.row(id))?.machine;
}

/** Waits until the leader knows of exactly these machines, and so can give work to each. */
export async function waitForMachines(app, names) {
  const withRouters = async () =>
    (await app.processes()).filter(({ kind }) => kind === "router").map((row) => row.machine);
  await expect.poll(async () => (await withRouters()).sort()).toEqual(names);
}

/** Makes the transcript's stream as the first release did. */
export async function forbidDeletion(nats) {
  const config = {
    name: nats.nameOf("transcript"),
    subjects: [nats.subject("transcript.>")],
    description: "Logos, format 1",
    num_replicas: nats.replicas,
    deny_delete: true,
  };
  await nats.retry(() => nats.manager.streams.add(config));
}
