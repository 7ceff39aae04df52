// Serves the visualizer by itself, for `logos inspect` and the demo: on loopback, to its own origin alone,
// and only with its token. The home keeps the port and the token, so that an open page can reconnect.
import { randomBytes } from "node:crypto";
import type { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { hasCode } from "../../protocol/errors.ts";
import { attempt } from "../../supervision/os/attempt.ts";
import { Authenticator, queryTokenOf } from "../http/auth/authenticator.ts";
import { listen } from "../http/listen.ts";
import { assertAllowedOrigin, loopbackHosts } from "../http/origin.ts";
import { problemResponse, Refusal } from "../http/problem.ts";
import { Inspector } from "./inspector.ts";
import type { Project } from "./project.ts";

export interface LocalInspector {
  url: string;
  /** Fires when a page has been opened. */
  visits: ChangeSignal;
  close(): Promise<void>;
}

/** The default port is the last one used, or a free one if that is taken. */
export async function openLocalInspector(project: Project, port?: number): Promise<LocalInspector> {
  const { home } = project;
  const { token, port: lastPort } = home.inspector() ?? {
    port: 0,
    token: randomBytes(24).toString("hex"),
  };
  const authenticator = new Authenticator({ roles: {}, localToken: token });
  const inspector = new Inspector(project);
  const respond = async (request: Request): Promise<Response> => {
    assertAllowedOrigin(request, { hosts: loopbackHosts });
    await authenticator.identify(request, queryTokenOf(request));
    if (request.method !== "GET") throw new Refusal("not_found", "There is no such page.");
    return inspector.pages.respond(request, new URL(request.url).pathname.slice(1));
  };
  const fetch = (request: Request): Promise<Response> =>
    respond(request).catch((error) => problemResponse(reworded(error), true));
  const { url, server, ...bound } = await listen({ port: port ?? lastPort, fetch }).catch(
    async (error) => {
      if (port === undefined) return listen({ port: 0, fetch });
      await inspector.close();
      throw error;
    },
  );
  const save = (): void => void attempt(() => home.writeInspector({ port: bound.port, token }));
  if (home.inspector()?.port !== bound.port) save();
  // The inspector creates no home, so it tries again until there is one.
  inspector.scans.listen(() => attempt(() => home.inspector() ?? save()));
  return {
    url: `${url}/?token=${token}`,
    visits: inspector.visits,
    close() {
      server.close().closeAllConnections();
      return inspector.close();
    },
  };
}

/** The usual refusals advise a header, and keys of the config that this server does not read. */
function reworded(error: unknown): unknown {
  if (hasCode(error, "unauthorized"))
    return new Refusal(
      error.code,
      "Open the whole address that `logos inspect` printed, with its token.",
    );
  if (hasCode(error, "forbidden"))
    return new Refusal(
      error.code,
      "The inspector answers only its own page, as 127.0.0.1 or localhost.",
    );
  return error;
}
