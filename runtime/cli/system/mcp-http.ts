// Decides whom `logos mcp --http` lets in: the callers of `server.auth`, or with none, whoever has its token.
import { isSameSecret } from "../../../protocol/wire/listener.ts";
import type { Home } from "../../../supervision/local/home.ts";
import {
  Authenticator,
  bearerTokenOf,
  type Principal,
  queryTokenOf,
} from "../../http/auth/authenticator.ts";
import type { AgentGateway } from "../../mcp/agent-gateway.ts";
import { McpGateway } from "../../mcp/gateway.ts";
import { agentsEndpoint, serveHttp } from "../../mcp/http.ts";
import { toolsEndpoint } from "../../mcp/tools-endpoint.ts";
import { print, printErr, printJson } from "../output.ts";
import type { CommonOptions } from "../project.ts";
import { localTokenOf, readAccess } from "./http-access.ts";

type Serve = (
  gateway: McpGateway | AgentGateway,
  home: Home,
) => Promise<{ close(): Promise<void> }>;

/** Reads the auth, and returns the function that serves once the system is running. */
export async function prepareHttp(
  options: CommonOptions & { session?: string },
  port: number,
): Promise<Serve> {
  const config = await readAccess(options, { withWebhooks: false });
  // A wrong key or secret is reported before any process is started.
  new Authenticator(config);
  return async (gateway, home) => {
    const token = config.auth ? undefined : localTokenOf(home, "logos mcp");
    const busToken = home.knownToken();
    const authenticator = new Authenticator({ ...config, localToken: token });
    const identify = (request: Request): Promise<Principal> => {
      const given = bearerTokenOf(request) ?? queryTokenOf(request);
      // Release 0.1.0 printed the bus's token, and clients were set up with that.
      const isBusToken = token && busToken && isSameSecret(given, busToken);
      return authenticator.identify(request, isBusToken ? token : given);
    };
    const endpoint =
      gateway instanceof McpGateway
        ? toolsEndpoint(gateway, options.session)
        : agentsEndpoint(gateway);
    const { hosts, origins } = config;
    const served = await serveHttp(endpoint, {
      port,
      identify,
      hosts,
      origins,
      trustsLoopback: !config.auth,
      log: printErr,
    });
    const { url } = served;
    if (options.json) printJson({ url, token });
    else print(token ? `${url}\nAuthorization: Bearer ${token}` : url);
    return served;
  };
}
