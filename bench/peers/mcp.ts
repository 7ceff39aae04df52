// An MCP server over stdio, in versions 1 and 2 of the official SDK. Neither is faster at everything.
import { fileURLToPath } from "node:url";
import { Client } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { Client as Client1 } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport as Transport1 } from "@modelcontextprotocol/sdk/client/stdio.js";
import { callsPerSecond } from "../suite/load.ts";
import { assertValid, bySize, callMs, type Figures, medianOf, payload } from "../suite/timing.ts";

export type Connection = { client: Client; pid: number; closed: Promise<void> };

type Sdk = { Client: typeof Client; Transport: typeof StdioClientTransport; server: string };

const sdks = {
  // The two versions have the same methods, as far as they are used here.
  1: { Client: Client1, Transport: Transport1, server: "mcp-1-server.mjs" } as unknown as Sdk,
  2: { Client, Transport: StdioClientTransport, server: "mcp-2-server.mjs" },
};

export async function connect(args: string[], sdk: Sdk = sdks[2]): Promise<Connection> {
  const client = new sdk.Client({ name: "bench", version: "1" });
  const transport = new sdk.Transport({ command: process.execPath, args, maxBufferSize: 2 ** 26 });
  const closed = new Promise<void>((resolve) => {
    client.onclose = resolve;
  });
  await client.connect(transport);
  assertValid(transport.pid, "the server has no process");
  return { client, pid: transport.pid, closed };
}

function startEcho(version: 1 | 2): Promise<Connection> {
  const sdk = sdks[version];
  return connect([fileURLToPath(new URL(sdk.server, import.meta.url))], sdk);
}

async function echo({ client }: Connection, text = payload): Promise<void> {
  const [block] = (await client.callTool({ name: "echo", arguments: { text } })).content;
  assertValid(block?.type === "text" && block.text.length === text.length, "the echo differs");
}

export async function calls(_: string, version: 1 | 2): Promise<Figures> {
  const connection = await startEcho(version);
  const figures = {
    callMs: await callMs(() => echo(connection)),
    perSecond: await callsPerSecond(() => echo(connection)),
  };
  await connection.client.close();
  return figures;
}

export async function payloads(_: string, version: 1 | 2): Promise<Figures> {
  const connection = await startEcho(version);
  return bySize((text) => echo(connection, text)).finally(() => connection.client.close());
}

/** Measures restarts. The MCP host starts another server as soon as it sees the death. */
export async function restarts(_: string, version: 1 | 2): Promise<Figures> {
  let connection = await startEcho(version);
  const start = async (): Promise<void> => {
    connection = await startEcho(version);
    await echo(connection);
  };
  const startMs = await medianOf(3, () => connection.client.close().then(() => start));
  const restartMs = await medianOf(3, async () => () => {
    process.kill(connection.pid, "SIGKILL");
    return connection.closed.then(start);
  });
  await connection.client.close();
  return { startMs, restartMs };
}
