// The MCP server behind `logos mcp`, on either transport. Each client's calls go through a session,
// so they are recorded, approved and recovered as an agent's are.
import {
  type Progress,
  ProtocolError,
  ProtocolErrorCode,
  SdkError,
  SdkErrorCode,
  Server,
  type ServerContext,
  type Tool,
} from "@modelcontextprotocol/server";
import type { CallProgress } from "../../actors/harness/mcp-client-calls.ts";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { hasCode, messageOf, toFailure } from "../../protocol/errors.ts";
import { isObject, type Json, toJson } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { profileIn } from "../../store/session/profile.ts";
import { createSession } from "../../store/session/tree.ts";
import type { Client } from "../client/client.ts";
import { newSessionId } from "../client/session.ts";
import type { Principal } from "../http/auth/authenticator.ts";
import { publicFailure } from "../http/problem.ts";
import { toMcpResult, toMcpTool } from "./content.ts";
import { assertExact } from "./exact-arguments.ts";

interface GatewayOptions {
  version: string;
  log(line: string): void;
}

/** The session that one client's calls are recorded in. It is created at the first call. */
export type CallSession = { id: string; caller: Principal; client?: string };

/** Offers a system's tools to MCP clients. */
export class McpGateway {
  /** Fires when the list of tools changes. */
  readonly toolChanges = new ChangeSignal();
  readonly #client: Client;
  readonly #options: GatewayOptions;
  readonly #running = new Set<Promise<Outcome>>();

  constructor(client: Client, options: GatewayOptions) {
    this.#client = client;
    this.#options = options;
    const listed = (): string => JSON.stringify(client.caller.catalog.tools());
    let last = listed();
    client.bus.changes.listen(() => {
      const now = listed();
      if (now === last) return;
      last = now;
      this.toolChanges.fire();
    });
  }

  newSession(caller: Principal, id = `mcp-${newSessionId()}`): CallSession {
    return { id, caller };
  }

  /**
   * Makes an MCP server. A `persistent` one has a client connected to it. Any other serves a single
   * request, and cancels the call if that request ends.
   */
  server(session: CallSession, persistent: boolean): Server {
    const server = new Server(
      { name: "logos", version: this.#options.version },
      { capabilities: { tools: { listChanged: true } } },
    );
    server.setRequestHandler("tools/list", () => ({ tools: this.#tools() }));
    server.setRequestHandler(
      "tools/call",
      async ({ params: { name, arguments: args = {} } }, ctx) => {
        try {
          this.#client.caller.catalog.tool(name);
        } catch (error) {
          if (hasCode(error, "unknown_tool"))
            throw new ProtocolError(ProtocolErrorCode.InvalidParams, error.message);
        }
        session.client ??= this.#announce(session.id, server.getClientVersion()?.name ?? "unnamed");
        const calling = this.#call(session, name, args, ctx, persistent).catch((error) => ({
          error: toFailure(error),
        }));
        this.#running.add(calling);
        const outcome = await calling.finally(() => this.#running.delete(calling));
        // Before 2026, structured content must be an object, so the SDK wraps any other value.
        return server.projectCallToolResult(
          toMcpResult(disclosed(outcome, session.caller)),
          undefined,
        );
      },
    );
    if (persistent) {
      const announce = (): void => void server.sendToolListChanged().catch(() => {});
      server.onclose = this.toolChanges.listen(announce);
    }
    return server;
  }

  /** Resolves once no call is running. */
  async settled(): Promise<void> {
    while (this.#running.size > 0) await Promise.all(this.#running);
  }

  #tools(): Tool[] {
    return this.#client.caller.catalog.tools().map(toMcpTool);
  }

  #announce(id: string, client: string): string {
    const name = messageOf(client).slice(0, 100).toWellFormed();
    this.#options.log(`· the calls of ${name} are recorded in session ${id}`);
    return name;
  }

  async #call(
    session: CallSession,
    name: string,
    given: object,
    { mcpReq }: ServerContext,
    persistent: boolean,
  ): Promise<Outcome> {
    const { sessionCaller, systemCalls, transcript } = this.#client;
    assertExact(given);
    const args = toJson(given, `The input of ${name}`);
    // Create the session at every call. If it has been removed, waking it would make an agent's
    // session.
    const { owner, metadata } = session.caller;
    await createSession(transcript, session.id, [
      ...(owner === undefined
        ? []
        : [{ type: "profile" as const, ...profileIn({ owner, metadata }) }]),
      { type: "client", name: session.client ?? "" },
    ]);
    const stop = new AbortController();
    let withheld = false;
    // A client that disconnects does not cancel a running call, but does cancel one that awaits
    // approval.
    const review = (): void => {
      const { aborted, reason } = mcpReq.signal;
      const left =
        persistent && reason instanceof SdkError && reason.code === SdkErrorCode.ConnectionClosed;
      if (aborted && (!left || withheld)) stop.abort();
    };
    mcpReq.signal.addEventListener("abort", review);
    review();
    const report = reporterFor(mcpReq);
    const onProgress = (data: Json): void => {
      const update = data as CallProgress;
      if ("progress" in update) {
        report(update.progress);
        return;
      }
      ({ withheld } = update);
      review();
      if (!withheld) return;
      const message = `${name} waits for approval: logos approve ${session.id}`;
      this.#options.log(`· ${message}`);
      report({ progress: 0, message });
    };
    const origin = await this.#client.readOrigin(session.id);
    return systemCalls.next((id) =>
      sessionCaller.call(
        session.id,
        id,
        // The harness refuses the call if the session was there before, with another owner.
        { op: "call", name, args, origin, owner: owner ?? null },
        { signal: stop.signal, onProgress },
      ),
    );
  }
}

/** An error may name the server's files, so only an operator is given all of it. */
function disclosed(outcome: Outcome, { may }: Principal): Outcome {
  return "error" in outcome && !may("operate")
    ? { error: publicFailure(outcome.error, false) }
    : outcome;
}

/** Reports progress only when it goes up, as MCP requires. A tool that is run again starts over. */
function reporterFor({ _meta, notify }: ServerContext["mcpReq"]): (data: Json) => void {
  const progressToken = _meta?.progressToken;
  let last = -Infinity;
  return (data) => {
    const counted = isObject(data) && typeof data.progress === "number";
    const { progress, total, message } = (
      counted
        ? data
        : {
            progress: Math.max(last, 0) + 1,
            message: typeof data === "string" ? data : JSON.stringify(data),
          }
    ) as Progress;
    if (progressToken === undefined || progress <= last) return;
    last = progress;
    const params = { progressToken, progress, total, message };
    notify({ method: "notifications/progress", params }).catch(() => {});
  };
}
