import { serveStdio } from "@modelcontextprotocol/server/stdio";
import { LogosError } from "../../../protocol/errors.ts";
import { checkSessionId } from "../../../protocol/names.ts";
import { loadSession } from "../../../store/session/load.ts";
import { McpGateway } from "../../mcp/gateway.ts";
import { stdioTransport } from "../../mcp/stdio.ts";
import { portOf } from "../flags.ts";
import { interruption } from "../interruption.ts";
import { print, printErr, printJson } from "../output.ts";
import { type CommonOptions, homeOf, transcriptOf } from "../project.ts";
import { withClient } from "../with-client.ts";

type McpOptions = CommonOptions & {
  http?: boolean;
  port?: string;
  session?: string;
  version: string;
};

export async function mcp(options: McpOptions): Promise<void> {
  const { http, session, version } = options;
  const port = portOf(options) ?? 0;
  await assertUsable(options);
  await withClient(options, "run", async (client) => {
    const gateway = new McpGateway(client, { version, session, log: printErr });
    const leaving = interruption();
    let served: { close(): Promise<void> };
    if (http) {
      const busToken = client.home.knownToken();
      // The HTTP token is derived from the bus's, so an empty one would give everybody the same
      // token.
      if (!busToken) throw new LogosError("not_running", "The home has lost its token.");
      const { serveHttp } = await import("../../mcp/http.ts");
      const { url, token, close } = await serveHttp(gateway, busToken, port);
      served = { close };
      if (options.json) printJson({ url, token });
      else print(`${url}\nAuthorization: Bearer ${token}`);
    } else {
      const ledger = gateway.newSession();
      const transport = stdioTransport();
      served = serveStdio(() => gateway.server(ledger, true), { transport });
      const { onclose } = transport;
      transport.onclose = () => {
        onclose?.();
        process.stdin.pause();
        leaving.abort();
      };
      if (process.stdin.isTTY)
        printErr("This speaks MCP on stdio. Give this command to an MCP client.");
    }
    const { bus } = client;
    await bus.changes.until(() => bus.closed !== undefined, leaving.signal).catch(() => {});
    await served.close();
    await gateway.settled();
    if (bus.closed) throw bus.closed;
  });
}

async function assertUsable(options: McpOptions): Promise<void> {
  const { http, port, session } = options;
  const refuse = (message: string): never => {
    throw new LogosError("bad_usage", message);
  };
  if (port !== undefined && !http) refuse("--port goes with --http.");
  // This server would offer its own tools to itself, under ever longer names.
  if (process.env.LOGOS_HOME === homeOf(options).path)
    refuse("`logos mcp` is among the servers of its own config. Take it out of there.");
  if (session === undefined) return;
  const state = await loadSession(await transcriptOf(options), checkSessionId(session));
  if (state.position > 0 && state.client === undefined)
    refuse(`Session "${session}" is an agent's. Choose another.`);
}
