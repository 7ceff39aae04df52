// Tests what running machines do when NATS refuses them, fills up, or comes back without its last
// writes.
import { execFileSync } from "node:child_process";
import { rmSync } from "node:fs";
import { nkeys } from "@nats-io/transport-node";
import { describe, expect, onTestFinished, test } from "vitest";
import { Nats } from "../../protocol/nats/nats.ts";
import { machine, settingsOn, waitForMachines } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { faultyProxy, hasNats, startNats } from "../support/nats.ts";
import { makeCalls, pluginText, project, waitForExit } from "../support/project.ts";
import { startWorld } from "../support/world.ts";

const plugins = { p: "p.js" };
const files = {
  "p.js": pluginText(`tools: { text: { effect: "read", run: ({ size }) => "x".repeat(size) } }`),
};
const slowly = { interval: 200 };

/** Returns a function that reads what `ps` prints about a machine that has stopped its work. */
const complaintOf = (app) => async () => (await app.logos("ps")).stderr;
const works = (app) => async () => (await app.logos("call", "text", '{"size": 1}')).code;

describe.skipIf(!hasNats)("credentials", () => {
  test.runIf(long)(
    "a machine that is refused says so, and rejoins once it is given a new token",
    async () => {
      const server = await startNats({ config: "authorization { token: old }" });
      const cluster = { nats: server.url, token: "${TOKEN}", leaseMs: 4000 };
      const app = machine("a", cluster, { plugins }, { ...files, ".env": "TOKEN=old" });
      await app.connect();
      const supervisor = app.pidOf("supervisor");
      await (await server.crash())("authorization { token: new }");
      await expect.poll(complaintOf(app), slowly).toMatch(/refused the credentials.*`logos up`/);
      app.write(".env", "TOKEN=mistaken");
      expect((await app.logos("up", "--detach")).stderr).toMatch(/keeps its earlier credentials/);
      app.write(".env", "TOKEN=new");
      await app.logos("up", "--detach");
      await expect.poll(works(app), slowly).toBe(0);
      expect(app.pidOf("supervisor")).toBe(supervisor);
      await app.logos("down");
    },
  );

  test("a credentials file and TLS files are read again at each login", async () => {
    const keys = project();
    const [cert, key, creds] = ["cert.pem", "key.pem", "user.creds"].map((name) => keys.path(name));
    /**
     * Writes a new certificate, and returns the server's config and the text of a new user's file.
     */
    const issue = () => {
      const subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost"];
      const ec = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"];
      execFileSync("openssl", ["req", "-x509", ...ec, ...subject, "-out", cert, "-keyout", key], {
        stdio: "ignore",
      });
      const user = nkeys.createUser();
      const block = (name, text) => `-----BEGIN ${name}-----\n${text}\n------END ${name}------\n\n`;
      const [certFile, keyFile] = [cert, key].map((file) => JSON.stringify(file));
      return {
        config: `tls { cert_file: ${certFile}, key_file: ${keyFile}, ca_file: ${certFile}, verify: true }
          authorization { users [{ nkey: ${user.getPublicKey()} }] }`,
        text:
          block("NATS USER JWT", "a.b.c") + block("USER NKEY SEED", Buffer.from(user.getSeed())),
      };
    };
    const first = issue();
    keys.write("user.creds", first.text);
    const server = await startNats({ config: first.config });
    const nats = await Nats.connect({
      ...settingsOn([server]),
      creds,
      tls: { ca: cert, cert, key },
    });
    onTestFinished(() => nats.close());
    const restart = await server.crash();
    const second = issue();
    await restart(second.config);
    await expect.poll(() => nats.refusal?.message).toMatch(/refused the credentials/);
    rmSync(creds);
    await expect
      .poll(() => nats.refusal?.message)
      .toMatch(/Cannot read the credentials.*user.creds/);
    keys.write("user.creds", second.text);
    await expect.poll(() => nats.refusal).toBeUndefined();
    expect(await nats.liveness.ping()).toBe(true);
  });
});

describe.skipIf(!hasNats)("a machine", () => {
  test.runIf(long)(
    "stops when the store is full, says so, and works again after `logos rm`",
    async () => {
      const { url } = await startNats({ limits: "max_file_store: 2MB" });
      const app = machine("a", { nats: url, leaseMs: 4000 }, { plugins }, files);
      await app.connect();
      // The results differ, since equal ones are stored once.
      const calls = JSON.stringify(
        Array.from({ length: 10 }, (_, n) => [["text", { size: 400_000 + n }]]),
      );
      expect((await app.logos("run", calls, "--session", "s")).stderr).toMatch(/is full.*logos rm/);
      await expect.poll(complaintOf(app), slowly).toMatch(/stopped its work.*is full.*logos rm/);
      expect(await app.json("rm", "s", "--force")).toEqual({ removed: ["s"] });
      await expect.poll(works(app), slowly).toBe(0);
      await app.logos("down");
    },
  );

  test.runIf(long)(
    "says that its account is full, though there is room to renew its lease",
    async () => {
      const account = "A { jetstream { max_file: 1MB }, users [{ user: u }] }";
      const server = await startNats({ config: `accounts { ${account} }\nno_auth_user: u` });
      const cluster = { ...settingsOn([server]), leaseMs: 4000 };
      const app = machine("a", cluster, { plugins }, files);
      await app.connect();
      await app.json("run", JSON.stringify([[["text", { size: 300_000 }]]]), "--session", "s");
      const nats = await Nats.connect(cluster);
      onTestFinished(() => nats.close());
      await nats.manager.streams.add({ name: "other", subjects: ["other"] });
      for (let size = 2 ** 19; size >= 1; size /= 2)
        await nats.jetstream.publish("other", "x".repeat(size)).catch(() => {});
      expect((await app.logos("call", "text", '{"size": 1}')).stderr).toMatch(/is full.*logos rm/);
      await app.json("rm", "s");
      await expect.poll(works(app), slowly).toBe(0);
      await app.logos("down");
    },
  );

  test.for(["at once", ...(long ? ["after the lease", "with an empty store"] : [])])(
    "repeats no payment when NATS comes back %s without its last writes",
    async (when) => {
      const [world, server] = [await startWorld(), await startNats()];
      let putBack = when === "with an empty store" && server.backUp();
      const cluster = { nats: server.url, leaseMs: when === "after the lease" ? 6000 : 20_000 };
      const config = { plugins: { till: world.plugin("till.ts") } };
      const [a, b] = ["a", "b"].map((name) => machine(name, cluster, config));
      const [onA, onB] = [await a.connect(), await b.connect()];
      // Each start of a router begins a generation, so the turn's request names a generation that
      // NATS then loses.
      if (putBack) for (const app of [a, b]) await app.logos("restart", "router");
      await waitForMachines(a, ["a", "b"]);
      const turn = makeCalls(
        onB.session("s"),
        ["ship", { hold: true }],
        ["pay", { order: "o" }],
        ["book", { order: "o" }],
        ["ship", { hold: true }],
      );
      const { release } = await world.run(1);
      putBack ||= server.backUp();
      release();
      await world.run(4);
      await makeCalls(onA.session("new"), ["book", { order: "p" }]);
      const routers = [a, b].map((app) => app.pidOf("router"));
      const restart = await server.crash();
      putBack();
      if (when === "after the lease") await waitForExit(...routers);
      await restart();

      (await world.run(6)).release();
      expect((await turn).results).toEqual(["ship done", "pay done", "booked", "ship done"]);
      expect(world.runs.map(({ tool }) => tool)).toEqual([
        "ship",
        "pay",
        "book",
        "ship",
        "book",
        "ship",
      ]);
      expect(await onB.call("booked")).toEqual({ o: 1, p: 1 });
      expect((await b.json("sessions")).map(({ id }) => id).sort()).toEqual(["new", "s"]);
      await b.expectVerified();
      await Promise.all([a, b].map((app) => app.logos("down")));
    },
  );

  test.runIf(long)(
    "on a link of 1.5 Mbit/s records a result of 600 KB, and returns one of 2 MB",
    async () => {
      const server = await startNats();
      const proxy = await faultyProxy([server], { bitsPerSecond: 1_500_000 });
      const config = { plugins: { p: { path: "p.js", machine: "slow" } } };
      const fast = machine("fast", { nats: server.url }, config, files);
      const slow = machine("slow", { nats: proxy.urls }, config, files);
      const [onFast] = [await fast.connect(), await slow.connect()];
      await expect.poll(async () => (await fast.row("p")).state).toBe("active");
      expect((await onFast.call("text", { size: 2_000_000 })).length).toBe(2_000_000);
      await fast.logos("down");
      await slow.json("run", JSON.stringify([[["text", { size: 600_000 }]]]), "--session", "s");
      const entries = await fast.json("log", "s");
      expect(entries.find(({ type }) => type === "tool.result").result.length).toBe(600_000);
      await slow.logos("down");
    },
  );
});
