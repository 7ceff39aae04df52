import { onTestFinished } from "vitest";
import { natsProgram, natsServer, natsTrio } from "../../bench/nats.ts";
import { natsProxy } from "../../bench/nats-proxy.ts";
import { hasProgram } from "./programs.ts";

export const hasNats = hasProgram("nats-server", natsProgram);

/** Starts a NATS server for one test. */
export async function startNats(options?) {
  const server = await natsServer(options);
  onTestFinished(server.kill);
  return server;
}

/** Starts a cluster of three NATS servers for one test. */
export async function startNatsTrio(options?) {
  const trio = await natsTrio(options);
  onTestFinished(trio.kill);
  return trio;
}

/** Starts a proxy between one machine and the NATS servers, for one test. */
export async function faultyProxy(servers, options?) {
  const proxy = await natsProxy(servers, options);
  onTestFinished(proxy.close);
  return proxy;
}
