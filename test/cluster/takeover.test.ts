import { describe, expect, onTestFinished, test } from "vitest";
import { Leases } from "../../protocol/nats/leases.ts";
import { Witness } from "../../protocol/nats/witness.ts";
import { clusterIn } from "../../runtime/config/cluster.ts";
import { openDeployment } from "../../supervision/cluster/deployment.ts";
import { deployment, machine, waitForMachines } from "../support/cluster.ts";
import { faultyProxy, hasNats } from "../support/nats.ts";
import { isRunning, makeCalls } from "../support/project.ts";
import { startWorld } from "../support/world.ts";

test("the lease stays at the 20 s of existing buckets, and a config that sets it takes no witness", () => {
  const read = (keys) => {
    const schema = clusterIn({ folder: ".", expand: (text) => text });
    const { leaseMs, silenceMs } = schema.parse({ nats: "nats://127.0.0.1:4222", ...keys });
    return [leaseMs, silenceMs];
  };
  expect(read({})).toEqual([20_000, 6000]);
  expect(read({ leaseMs: 30_000 })).toEqual([30_000, undefined]);
});

describe.skipIf(!hasNats)("a witness", () => {
  test("keeps a machine at work while it cannot renew, and ends its lease once it is silent", async () => {
    const world = await startWorld();
    const cluster = { ...(await deployment()), leaseMs: 40_000, silenceMs: 3000 };
    const proxy = await faultyProxy([{ port: Number(new URL(cluster.nats[0]).port) }]);
    const config = { plugins: { till: world.plugin("till.ts") } };
    const a = machine("a", { ...cluster, nats: proxy.urls }, config);
    const b = machine("b", cluster, config);
    await a.connect();
    const onB = await b.connect();
    await waitForMachines(a, ["a", "b"]);
    const turn = makeCalls(onB.session("s"), ["ship", { hold: true }]);
    const { pid } = await world.run(1);
    const nats = await openDeployment(cluster);
    onTestFinished(() => nats.close());
    const leases = await Leases.open(nats);

    // Send the renewals to a subject that no stream takes, as if JetStream had no leader. The
    // heartbeats of 4 s outlast both the machine's deadline and the witness's wait.
    proxy.changes = (bytes) =>
      Buffer.from(bytes.toString("latin1").replaceAll("PUB $KV.", "PUB $NO."), "latin1");
    let last;
    let repeats = 0;
    for await (const message of nats.connection.subscribe(nats.subject("witness.*"))) {
      const heartbeat = JSON.parse(message.string());
      if (heartbeat.machine !== "a") continue;
      repeats = heartbeat.revision === last?.revision ? repeats + 1 : 0;
      last = heartbeat;
      if (repeats === 16) break;
    }
    expect([isRunning(pid), (await leases.holderOf("a")).revision]).toEqual([true, last.revision]);

    proxy.cut();
    const again = await world.run(2);
    expect([again.machine, isRunning(pid)]).toEqual(["b", false]);
    // A lease that had expired would have left no message.
    const subject = `$KV.${nats.nameOf("machines")}.a`;
    const marker = await nats.getMessage(`KV_${nats.nameOf("machines")}`, {
      last_by_subj: subject,
    });
    expect(marker.header.get("KV-Operation")).toBe("DEL");
    again.release();
    expect((await turn).results).toEqual(["ship done"]);
    proxy.restore();
  });

  test("leaves a lease that was renewed since its last heartbeat", async () => {
    const cluster = await deployment();
    const join = async (name) => {
      const nats = await openDeployment({ ...cluster, machine: name });
      onTestFinished(() => nats.close());
      const leases = await Leases.open(nats);
      await leases.create(name, name);
      return { leases, witness: new Witness(nats, leases), holder: await leases.holderOf(name) };
    };
    const [{ leases }, renewed, silent] = [
      await join("w"),
      await join("renewed"),
      await join("silent"),
    ];
    const id = await silent.witness.findOther();
    await leases.renew("renewed", renewed.holder);
    for (const { witness, holder } of [renewed, silent])
      expect(await witness.sendHeartbeat(id, holder, 1)).toBe(true);
    await expect.poll(() => leases.holderOf("silent")).toBeUndefined();
    expect(await leases.holderOf("renewed")).toMatchObject({ leaseId: "renewed" });
  });
});
