// `logos serve` runs the system and its HTTP API, until a signal makes it drain.
import { LogosError } from "../../../protocol/errors.ts";
import { createHandle } from "../../api/facade.ts";
import type { Client } from "../../client/client.ts";
import { Authenticator } from "../../http/auth/authenticator.ts";
import { listen } from "../../http/listen.ts";
import { isLoopback, loopbackHosts } from "../../http/origin.ts";
import { InspectorRoutes } from "../../inspector/routes.ts";
import { App } from "../../server/app.ts";
import { portOf } from "../flags.ts";
import { interruption } from "../interruption.ts";
import { print, printErr, printJson } from "../output.ts";
import { type CommonOptions, projectOf } from "../project.ts";
import { exitDespiteUserCode } from "../user-code.ts";
import { followTurnLog } from "../view/turn-log.ts";
import { withClient } from "../with-client.ts";
import { reapIfFirstProcess } from "./first-process.ts";
import { localTokenOf, readAccess } from "./http-access.ts";
import { stopWhatRemains } from "./processes.ts";
import { checkReadiness } from "./readiness.ts";

const defaultPort = 8787;
/** How long the last responses may take to reach their clients, once the drain is over. */
const flushMs = 1000;

export async function serve(
  options: CommonOptions & { port?: string; host?: string; down?: boolean },
): Promise<void> {
  await reapIfFirstProcess();
  const config = await readAccess(options);
  const port = portOf(options) ?? config.port ?? defaultPort;
  const host = options.host ?? config.host ?? "127.0.0.1";
  if (!config.auth && !isLoopback(host))
    throw new LogosError(
      "bad_usage",
      `With no "server.auth" in the config, Logos listens only on loopback, and not on ${JSON.stringify(host)}.`,
    );
  // A wrong key or secret is reported before any process is started.
  new Authenticator(config);
  const hosts = isLoopback(host) ? [host, ...loopbackHosts, ...(config.hosts ?? [])] : config.hosts;
  await withClient(options, "program", async (client, settings) => {
    assertAgentsExist(client, config.agents);
    const token = config.auth ? undefined : localTokenOf(client.home, "logos serve");
    const inspector = new InspectorRoutes(() => projectOf(options));
    const app = new App(createHandle(client), {
      ...config,
      hosts,
      localToken: token,
      moreRoutes: inspector.routes,
    });
    const interrupt = interruption();
    const { url, server } = await listen({ host, port, fetch: app.fetch });
    if (options.json) printJson({ url, token });
    else print(token ? `${url}\nAuthorization: Bearer ${token}` : url);
    if (token) printErr(`The visualizer is at ${url}/inspect/?token=${token}`);
    const obstacles = await checkReadiness(client, settings?.());
    if (obstacles.length > 0) printErr(`warning: Turns will fail: ${obstacles.join(", and ")}.`);

    const stopTurnLog = followTurnLog(client.home.path, true, printErr);
    const { bus } = client;
    await bus.changes.until(() => bus.closed !== undefined, interrupt.signal).catch(() => {});
    await app.drain(bus.closed ? 0 : config.drainMs);
    stopTurnLog();
    await inspector.close();
    const cutOff = setTimeout(() => server.closeAllConnections(), flushMs);
    await new Promise((resolve) => server.close(resolve));
    clearTimeout(cutOff);
    if (bus.closed && bus.closed.code !== "not_running") throw bus.closed;
  })
    .then(() => (options.down ? stopWhatRemains(options) : undefined))
    .finally(exitDespiteUserCode);
}

function assertAgentsExist({ joined }: Client, offered: string[] = []): void {
  const missing = offered.find((name) => !joined.agents?.some((agent) => agent.name === name));
  if (missing) throw new LogosError("bad_config", `"server.agents": "agents" has no "${missing}".`);
}
