import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { deployment, machine } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { faultyProxy, hasNats, startNats, startNatsTrio } from "../support/nats.ts";
import {
  callingModel,
  callsPrompt,
  expectFailure,
  makeCalls,
  project,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

test("a bad cluster config names its fault", async () => {
  const app = project({ cluster: { nats: "http://x", name: "a.b", tls: { cert: "logos.json" } } });
  const { stderr, code } = await app.logos("up");
  expect([code, stderr]).toEqual([
    2,
    expect.stringMatching(/such as nats:.*"cluster.name".*go together/s),
  ]);
});

describe.skipIf(!hasNats)("joining a cluster", () => {
  test("a NATS that is down, or has no JetStream, gets an error that says so", async () => {
    const server = await startNats({ jetstream: false });
    const app = machine("a", { nats: server.url.replace("//", "//me:hunter2@") });
    for (const command of ["up", "sessions"])
      expectFailure(await app.logos(command), 2, /has no JetStream.*--jetstream/);
    await server.kill();
    for (const command of ["up", "sessions"]) {
      const failed = await app.logos(command);
      expectFailure(failed, 1, `Cannot reach NATS at ${server.url}: connection refused`);
      expect(failed.stderr).not.toContain("hunter2");
    }
  });

  /** Puts a proxy before a real server, and changes its greeting to state another version. */
  async function posingAs(version, server) {
    const proxy = await faultyProxy([server]);
    proxy.changes = (bytes) =>
      bytes.includes("INFO {")
        ? bytes.toString().replace(/"version":"[^"]*"/, `"version":"${version}"`)
        : bytes;
    return { nats: proxy.urls };
  }

  test("a version of NATS that is not safe is refused by name", async () => {
    const [one, [clustered]] = [await startNats(), (await startNatsTrio()).servers];
    const on = async (version, server) =>
      machine("a", await posingAs(version, server)).logos("sessions");
    expectFailure(await on("2.9.9", one), 2, /nats-server 2.9.9, and Logos needs 2.9.10 or later/);
    expectFailure(
      await on("2.10.22", clustered),
      2,
      /nats-server 2.10.22, whose clusters can lose/,
    );
    expect((await on("2.10.22", one)).code).toBe(0);
  });

  test.for([
    ["2.9.10", true, /^warning: "durability" is "synced", but nats-server 2.9.10 syncs only every/],
    ["2.11.0", false, /^warning: "durability" is "synced".*sync_interval: always.*"syncAlways"/],
    ["2.11.0", true, /^Logos is up/],
  ])("on NATS %s with syncAlways %s, `up` says %s", async ([version, syncAlways, said]) => {
    const cluster = { ...(await posingAs(version, await startNats())), syncAlways };
    const app = machine("a", cluster, { durability: "synced" });
    const { stderr } = await app.logos("up", "--detach");
    // A start that is slow prints a line of progress first.
    expect(stderr.replace(/^· joining .*\n/, "")).toMatch(said);
    await app.logos("down");
  });

  test("one server is not asked for several replicas", async () => {
    const app = machine("a", { ...(await deployment()), replicas: 3 });
    expectFailure(await app.logos("up"), 2, /is one server, so it cannot keep 3 replicas/);
  });

  test("it uses TLS and credentials, and keeps the secret out of what it stores", async () => {
    const keys = project();
    const [cert, key] = [keys.path("cert.pem"), keys.path("key.pem")];
    const subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost"];
    const ec = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"];
    execFileSync("openssl", ["req", "-x509", ...ec, ...subject, "-out", cert, "-keyout", key], {
      stdio: "ignore",
    });
    const [certFile, keyFile] = [cert, key].map((file) => JSON.stringify(file));
    const { url } = await startNats({
      config: `tls { cert_file: ${certFile}, key_file: ${keyFile}, ca_file: ${certFile}, verify: true }
        authorization { user: me, password: "correct horse" }`,
    });
    const secure = { nats: url, user: "me", password: "${SECRET}", tls: { ca: cert, cert, key } };
    const on = (cluster, secret) => machine("a", cluster, {}, { ".env": `SECRET=${secret}` });
    expectFailure(await on(secure, "wrong").logos("up"), 2, /refused the credentials/);
    expectFailure(
      await on({ ...secure, tls: {} }, "correct horse").logos("up"),
      1,
      /certificate.*Check "tls"/,
    );
    const app = on(secure, "correct horse");
    expect((await app.json("run", "[]", "--session", "s")).finish).toBe("stop");
    expect(JSON.stringify([await app.json("log", "s"), await app.json("events")])).not.toContain(
      "horse",
    );
    const files = readdirSync(app.home, { recursive: true }).map((file) => join(app.home, file));
    const telling = files.filter(
      (file) => statSync(file).isFile() && readFileSync(file).includes("horse"),
    );
    expect(telling).toEqual([join(app.home, "cluster.json")]);
    expect(statSync(telling[0]).mode & 0o777).toBe(0o600);
  });

  test.for([
    ['token: "t@ken"', "t%40ken"],
    ["user: me, password: pw", "me:pw"],
  ])("it takes %s from the URL", async ([rule, given]) => {
    const { url } = await startNats({ config: `authorization { ${rule} }` });
    expect(await machine("a", { nats: url.replace("//", `//${given}@`) }).json("sessions")).toEqual(
      [],
    );
    expectFailure(
      await machine("a", { nats: url }).logos("sessions"),
      2,
      /refused the credentials/,
    );
  });

  test.runIf(long)(
    "a machine's name is its own within a deployment, and deployments share nothing",
    async () => {
      const cluster = await deployment();
      await (await machine("a", cluster).connect()).session("s").prompt("[]");
      expectFailure(
        await machine("a", cluster).logos("up"),
        2,
        /named "a" is already in the cluster/,
      );
      expectFailure(
        await machine("b", { ...cluster, leaseMs: 9000 }).logos("up"),
        2,
        /"leaseMs" is 20000/,
      );
      const other = machine("a", await deployment());
      await other.json("run", "[]", "--session", "t");
      expect((await other.json("sessions")).map(({ id }) => id)).toEqual(["t"]);
    },
  );

  test.runIf(long)(
    "a home is moved in whole, with a turn that was cut short and a result that was held",
    async () => {
      const world = await startWorld();
      const config = {
        model: callingModel,
        plugins: { till: world.plugin("till.ts") },
        supervision: { hungMs: 600_000 },
      };
      const app = project(config);
      const alone = await app.connect();
      await makeCalls(
        alone.session("done"),
        ["note", { text: "before" }],
        ["book", { order: "o" }],
      );
      alone
        .session("cut")
        .prompt(callsPrompt(["pay", { hold: true }], ["book", { order: "p" }]))
        .catch(() => {});
      const payment = await world.run(2);
      process.kill(await app.harnessPid("cut"), "SIGSTOP");
      payment.release();
      await expect.poll(() => app.entries("till", "finished", "plugin").at(-1).tool).toBe("pay");
      const cluster = await deployment();
      app.write("logos.json", JSON.stringify({ ...config, cluster }));
      expectFailure(await app.logos("move"), 1, /Stop it first/);
      await app.killAll();
      await alone.close();

      for (const command of ["up", "sessions"])
        expectFailure(await app.logos(command), 2, /transcripts of its own.*logos move/);
      const entries = app.entries("done");
      expect((await app.json("move")).streams.map(({ name }) => name)).toEqual([
        "cut",
        "done",
        "till",
        "main",
      ]);
      expect(await app.json("log", "done")).toEqual(entries);
      const moved = await app.connect();
      expect(JSON.parse((await moved.session("cut").resume()).text).results).toEqual([
        "pay done",
        "booked",
      ]);
      expect(world.runs.map(({ tool }) => tool)).toEqual(["book", "pay", "book"]);
      await moved.session("cut").undo();
      await moved.session("done").undo();
      expect([await moved.call("booked"), readdirSync(app.folder).includes("note")]).toEqual([
        {},
        false,
      ]);

      const rival = project(config);
      await rival.json("run", "[]", "--session", "own");
      rival.write("logos.json", JSON.stringify({ ...config, cluster }));
      expectFailure(
        await rival.logos("move"),
        1,
        /already has another plugin "till", so nothing was moved/,
      );
      expect([(await app.json("sessions")).length, rival.entries("own").length > 0]).toEqual([
        2,
        true,
      ]);
    },
  );
});
