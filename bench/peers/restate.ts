// Restate's server, which syncs its log, and a service whose handler makes a turn's steps with
// `ctx.run`. The clients share the service's process, and call it through the server's ingress.

import { once } from "node:events";
import { request } from "node:http";
import { createServer } from "node:http2";
import { createRequire } from "node:module";
import type { AddressInfo } from "node:net";
import { json } from "node:stream/consumers";
import {
  type Context,
  createEndpointHandler,
  type LoggerTransport,
  service,
} from "@restatedev/restate-sdk";
import { freePorts } from "../nats.ts";
import { inService, shortRounds } from "../suite/load.ts";
import { withServer } from "../suite/servers.ts";
import { assertValid, type Figures, payload, until } from "../suite/timing.ts";

const program = createRequire(import.meta.url).resolve(
  `@restatedev/restate-server-${process.platform}-${process.arch}/bin/restate-server`,
);

// Restate's SDK uses `Promise.withResolvers`, which Node 20 lacks.
if (!("withResolvers" in Promise)) {
  const withResolvers = (): object => {
    let settlers = {};
    const promise = new Promise((resolve, reject) => {
      settlers = { resolve, reject };
    });
    return { promise, ...settlers };
  };
  Object.assign(Promise, { withResolvers });
}

const agent = service({
  name: "agent",
  handlers: {
    async turn(ctx: Context): Promise<string[]> {
      const results: string[] = [];
      for (;;) {
        const text = await ctx.run("model", () => (results.length < shortRounds ? payload : ""));
        if (!text) return results;
        results.push(await ctx.run("tool", () => text));
      }
    },
  },
});

const logger: LoggerTransport = ({ level }, ...words) => {
  if (level === "error") console.error(...words);
};

/** Posts over a connection that is kept alive, which costs less than `fetch`. */
function post(port: number, path: string, body: object): Promise<unknown> {
  const headers = { "content-type": "application/json" };
  return new Promise((resolve, reject) =>
    request({ host: "127.0.0.1", port, path, method: "POST", headers }, (response) => {
      const answer = json(response);
      if ((response.statusCode ?? 0) < 300) resolve(answer);
      else answer.then(reject, reject);
    })
      .on("error", reject)
      .end(JSON.stringify(body)),
  );
}

export async function turns(folder: string): Promise<Figures> {
  const handler = createEndpointHandler({ services: [agent], logger });
  // HTTP/2 lets the server keep one stream open for the whole turn, so that no step is replayed.
  const endpoint = createServer(handler).listen(0, "127.0.0.1");
  await once(endpoint, "listening");
  const uri = `http://127.0.0.1:${(endpoint.address() as AddressInfo).port}`;
  const [fabric = 0, admin = 0, ingress = 0] = await freePorts(3);
  const env = {
    DO_NOT_TRACK: "1",
    RESTATE_DISABLE_TELEMETRY: "true",
    RESTATE_BASE_DIR: folder,
    RESTATE_LISTEN_MODE: "tcp",
    RESTATE_BIND_IP: "127.0.0.1",
    RESTATE_ADVERTISED_HOST: "127.0.0.1",
    RESTATE_BIND_ADDRESS: `127.0.0.1:${fabric}`,
    RESTATE_ADMIN__BIND_ADDRESS: `127.0.0.1:${admin}`,
    RESTATE_INGRESS__BIND_ADDRESS: `127.0.0.1:${ingress}`,
    // One partition batches the most commits. On two cores it is faster than the default of 24.
    RESTATE_DEFAULT_NUM_PARTITIONS: "1",
    RESTATE_LOG_FILTER: "warn",
  };
  const turn = async (): Promise<void> => {
    const results = await post(ingress, "/agent/turn", {});
    assertValid(Array.isArray(results) && results.length === shortRounds, "the tool did not run");
  };
  const measure = async (): Promise<Figures> => {
    const register = (): Promise<unknown> => post(admin, "/deployments", { uri }).then(turn);
    await until("Restate did not start", () =>
      register().then(
        () => true,
        () => false,
      ),
    );
    return inService(turn);
  };
  return withServer([program], /./, measure, { env });
}
