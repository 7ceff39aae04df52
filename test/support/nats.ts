import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";

/** In CI its absence is a failure. */
export const hasNats = !!process.env.CI || spawnSync("nats-server", ["--version"]).status === 0;

async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, "127.0.0.1"));
  await Promise.all(servers.map((server) => once(server, "listening")));
  const ports = servers.map((server) => server.address().port);
  await Promise.all(servers.map((server) => once(server.close(), "close")));
  return ports;
}

/** Debian's server, on loopback. `config` is more of its own config file. */
export async function natsServer({ name = "solo", jetstream = true, config = "" } = {}) {
  const folder = mkdtempSync(join(tmpdir(), "logos-nats-"));
  const store = jetstream ? `jetstream { store_dir: ${JSON.stringify(folder)} }` : "";
  const server = { name, port: -1, url: "", monitor: "", child: undefined, start, kill, remove };
  async function start() {
    const file = join(folder, "nats.conf");
    const listen = `host: 127.0.0.1\nport: ${server.port}\nhttp: "127.0.0.1:-1"`;
    writeFileSync(file, `server_name: ${name}\n${listen}\n${store}\n${config}`);
    server.child = spawn("nats-server", ["-c", file], { stdio: ["ignore", "ignore", "pipe"] });
    let log = "";
    server.child.stderr.on("data", (text) => {
      log += text;
    });
    await expect.poll(() => log).toContain("Server is ready");
    server.port = Number(/client connections on 127.0.0.1:(\d+)/.exec(log)[1]);
    server.url = `nats://127.0.0.1:${server.port}`;
    server.monitor = `http://${/http monitor on (\S+)/.exec(log)[1]}`;
  }
  async function kill() {
    if (server.child.kill("SIGKILL")) await once(server.child, "exit");
  }
  async function remove() {
    await kill();
    rmSync(folder, { recursive: true, force: true });
  }
  await start();
  return server;
}

/** For one test. */
export async function ownNats(options?) {
  const server = await natsServer(options);
  onTestFinished(server.remove);
  return server;
}

/** Three servers, once they have a leader. They name no others to a client, which a cut relies on. */
export async function natsTrio() {
  const ports = await freePorts(3);
  const routes = ports.map((port) => `nats://127.0.0.1:${port}`).join(", ");
  const servers = await Promise.all(
    ports.map((port, n) =>
      ownNats({
        name: `n${n}`,
        config: `cluster { name: trio, listen: "127.0.0.1:${port}", no_advertise: true, routes: [${routes}] }`,
      }),
    ),
  );
  const report = async (server) => (await fetch(`${server.monitor}/jsz?streams=true`)).json();
  const peers = async () =>
    (await Promise.all(servers.map(report))).map(
      (each) => each.meta_cluster?.replicas?.filter(({ current }) => current).length,
    );
  await expect.poll(peers).toContain(2);
  return {
    servers,
    /** As the servers themselves report it. */
    async streams() {
      const alive = servers.find(({ child }) => child.exitCode === null && !child.signalCode);
      const details = (await report(alive)).account_details[0].stream_detail;
      return Object.fromEntries(details.map((stream) => [stream.name.split("_").at(-1), stream]));
    },
  };
}

/** One machine's network. When it is cut, bytes vanish and no socket closes, as with a pulled cable. */
export async function cable(servers) {
  const sockets = new Set();
  const wire = { urls: [], loses: (_bytes, _toServer) => false, cut, mend };
  function cut() {
    wire.loses = () => true;
  }
  /** TCP would send again what was lost. A connection that cannot is given up, and dialled anew. */
  function mend() {
    wire.loses = () => false;
    for (const socket of sockets) socket.destroy();
  }
  for (const { port } of servers) {
    const proxy = createServer({ noDelay: true }, (near) => {
      const far = connect({ port, host: "127.0.0.1", noDelay: true });
      for (const [from, to] of [
        [near, far],
        [far, near],
      ]) {
        sockets.add(from);
        from.on("data", (bytes) => wire.loses(bytes, from === near) || to.write(bytes));
        from
          .on("error", () => {})
          .on("close", () => {
            sockets.delete(from);
            if (!wire.loses(Buffer.alloc(0), from === near)) to.destroy();
          });
      }
    });
    await once(proxy.listen(0, "127.0.0.1"), "listening");
    wire.urls.push(`nats://127.0.0.1:${proxy.address().port}`);
    onTestFinished(() => {
      mend();
      proxy.close();
    });
  }
  return wire;
}
