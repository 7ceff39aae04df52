import { fileURLToPath } from "node:url";
import { Client } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import {
  assertValid,
  bySize,
  callMs,
  callsPerSecond,
  type Figures,
  medianOf,
  payload,
} from "../suite/timing.ts";

export type Connection = { client: Client; pid: number; closed: Promise<void> };

export async function connect(...args: string[]): Promise<Connection> {
  const client = new Client({ name: "bench", version: "1" });
  const transport = new StdioClientTransport({
    command: process.execPath,
    args,
    maxBufferSize: 2 ** 26,
  });
  const closed = new Promise<void>((resolve) => {
    client.onclose = resolve;
  });
  await client.connect(transport);
  assertValid(transport.pid, "the server has no process");
  return { client, pid: transport.pid, closed };
}

const server = fileURLToPath(new URL("mcp-server.mjs", import.meta.url));

async function echo({ client }: Connection, text = payload): Promise<void> {
  const [block] = (await client.callTool({ name: "echo", arguments: { text } })).content;
  assertValid(block?.type === "text" && block.text.length === text.length, "the echo differs");
}

async function withServer(work: (connection: Connection) => Promise<Figures>): Promise<Figures> {
  const connection = await connect(server);
  return work(connection).finally(() => connection.client.close());
}

export function calls(): Promise<Figures> {
  return withServer(async (connection) => ({
    callMs: await callMs(() => echo(connection)),
    perSecond: await callsPerSecond(() => echo(connection)),
  }));
}

export function payloads(): Promise<Figures> {
  return withServer((connection) => bySize((text) => echo(connection, text)));
}

/** Measures restarts. The MCP host starts another server as soon as it sees the death. */
export async function restarts(): Promise<Figures> {
  let connection = await connect(server);
  const start = async (): Promise<void> => {
    connection = await connect(server);
    await echo(connection);
  };
  const startMs = await medianOf(5, () => connection.client.close().then(() => start));
  const restartMs = await medianOf(5, async () => () => {
    process.kill(connection.pid, "SIGKILL");
    return connection.closed.then(start);
  });
  await connection.client.close();
  return { startMs, restartMs };
}
