// NATS servers on loopback and free ports, for the benchmarks and the tests.
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdtempSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";

type Group = { leader?: string; replicas?: { current: boolean }[] };
type StreamReport = { name: string; cluster: Group };
type Connections = { connections: { in_msgs: number }[] };
type Report = { meta_cluster?: Group; account_details?: { stream_detail: StreamReport[] }[] };

/** The tests and the benchmarks run on this program. */
export const natsProgram = process.env.LOGOS_NATS_SERVER || "nats-server";

export interface NatsServer {
  name: string;
  port: number;
  url: string;
  /** Reads the server's report from its monitoring port. */
  report(): Promise<Report>;
  /** Returns how many messages the server's clients have sent it, since it started. */
  messagesIn(): Promise<number>;
  /**
   * Kills the server and keeps its store. The returned function restarts it on the same port, with
   * any new `config`.
   */
  crash(): Promise<(config?: string) => Promise<void>>;
  /**
   * Copies the server's store. The returned function puts the copy back, once the server has
   * crashed.
   */
  backUp(): () => void;
  kill(): Promise<void>;
}

export interface NatsTrio {
  servers: NatsServer[];
  /** Returns the streams as the servers report them, by the last word of their names. */
  streams(): Promise<Record<string, StreamReport>>;
  kill(): Promise<void>;
}

export async function freePorts(count: number): Promise<number[]> {
  const servers = Array.from({ length: count }, () => createServer().listen(0, "127.0.0.1"));
  await Promise.all(servers.map((server) => once(server, "listening")));
  const ports = servers.map((server) => (server.address() as AddressInfo).port);
  await Promise.all(servers.map((server) => once(server.close(), "close")));
  return ports;
}

function logUntilReady(child: ChildProcess): Promise<string> {
  let log = "";
  return new Promise((resolve, reject) => {
    child.once("error", reject).once("close", () => reject(new Error(`NATS ended: ${log}`)));
    createInterface({ input: child.stderr as NodeJS.ReadableStream }).on("line", (line) => {
      log += `${line}\n`;
      if (line.includes("Server is ready")) resolve(log);
    });
  });
}

/**
 * Starts a server. `config` is added to its config file, and `limits` to the block `jetstream` in
 * that file.
 */
export async function natsServer({
  name = "solo",
  jetstream = true,
  config = "",
  limits = "",
} = {}): Promise<NatsServer> {
  const folder = mkdtempSync(join(tmpdir(), "logos-nats-"));
  const file = join(folder, "nats.conf");
  const store = jetstream ? `jetstream { store_dir: ${JSON.stringify(folder)}\n${limits} }` : "";
  const data = join(folder, "jetstream");
  let child: ChildProcess;
  let monitor = "";
  const start = async (port: number, own = config): Promise<number> => {
    const listen = `listen: "127.0.0.1:${port}"\nhttp: "127.0.0.1:-1"`;
    writeFileSync(file, `server_name: ${name}\n${listen}\n${store}\n${own}`);
    child = spawn(natsProgram, ["-c", file], { stdio: ["ignore", "ignore", "pipe"] });
    const log = await logUntilReady(child);
    monitor = `http://${/http monitor on (\S+)/.exec(log)?.[1]}`;
    return Number(/client connections on 127.0.0.1:(\d+)/.exec(log)?.[1]);
  };
  const end = async (): Promise<unknown> => child.kill("SIGKILL") && once(child, "exit");
  const read = async <T>(page: string): Promise<T> =>
    (await (await fetch(`${monitor}/${page}`)).json()) as T;
  const port = await start(-1);
  return {
    name,
    port,
    url: `nats://127.0.0.1:${port}`,
    report: () => read<Report>("jsz?streams=true"),
    async messagesIn() {
      // The server's own total would include what its peers send to replicate a stream.
      const { connections } = await read<Connections>("connz?state=any");
      return connections.reduce((sum, { in_msgs }) => sum + in_msgs, 0);
    },
    async crash() {
      await end();
      return async (own) => void (await start(port, own));
    },
    backUp() {
      cpSync(data, `${data}.copy`, { recursive: true });
      return () => {
        rmSync(data, { recursive: true });
        renameSync(`${data}.copy`, data);
      };
    },
    async kill() {
      await end();
      rmSync(folder, { recursive: true, force: true });
    },
  };
}

/**
 * Starts three servers, and resolves once they have a leader. They advertise no others to a client,
 * so that a proxy cannot be bypassed.
 */
export async function natsTrio({ config = "" } = {}): Promise<NatsTrio> {
  const ports = await freePorts(3);
  const routes = `routes: [${ports.map((port) => `nats://127.0.0.1:${port}`).join(", ")}]`;
  const configFor = (port: number): string =>
    `cluster { name: trio, listen: "127.0.0.1:${port}", no_advertise: true, ${routes} }`;
  const servers = await Promise.all(
    ports.map((port, n) => natsServer({ name: `n${n}`, config: `${configFor(port)}\n${config}` })),
  );
  const kill = async (): Promise<void> =>
    void (await Promise.all(servers.map((each) => each.kill())));
  const reports = (): Promise<Report[]> =>
    Promise.all(servers.map((each) => each.report().catch(() => ({}))));
  const leads = ({ meta_cluster }: Report): boolean =>
    meta_cluster?.replicas?.filter(({ current }) => current).length === 2;
  const limit = AbortSignal.timeout(60_000);
  while (!(await reports()).some(leads)) {
    if (limit.aborted) await kill();
    await sleep(50, undefined, { signal: limit });
  }
  return {
    servers,
    kill,
    async streams() {
      const all = (await reports()).flatMap(
        (each) => each.account_details?.[0]?.stream_detail ?? [],
      );
      return Object.fromEntries(all.map((stream) => [stream.name.replace(/.*_/, ""), stream]));
    },
  };
}
