// The MCP contender. Sessions run in the MCP host, and each back end in a server of its own.
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { BenchSetup } from "../../bfcl/back-end.ts";
import { readLines, toolSets } from "../../bfcl/data.ts";
import type { Contender, Evidence } from "../../bfcl/score.ts";
import { groundTruth } from "../../bfcl/script.ts";
import { jiti } from "../../suite/jiti.ts";
import { type Connection, connect } from "../mcp.ts";
import { Conversation } from "./conversation.ts";

const program = fileURLToPath(new URL("mcp-server.ts", import.meta.url));

/** A server that is restarted the moment that it dies. New calls wait for the restart. */
class WatchedServer {
  connection: Promise<Connection>;
  #closing = false;

  constructor(setup: BenchSetup, set: string) {
    const start = async (): Promise<Connection> => {
      const connection = await connect([jiti, program, JSON.stringify(setup), set]);
      connection.client.onclose = () => {
        if (!this.#closing) this.connection = start();
      };
      return connection;
    };
    this.connection = start();
  }

  async call(session: string, name: string, args: object): Promise<unknown> {
    const { client } = await this.connection;
    const { content, isError } = await client.callTool({
      name,
      arguments: { ...args },
      _meta: { session },
    });
    const text = content[0]?.type === "text" ? content[0].text : "";
    if (isError) throw new Error(text);
    return JSON.parse(text);
  }

  async close(): Promise<void> {
    this.#closing = true;
    await (await this.connection).client.close();
  }
}

/** Plays one task at a time, so that a kill costs no other task its state. */
export const play: Contender = async (tasks, setup, folder) => {
  const servers = new Map(toolSets(setup.data).map((set) => [set, new WatchedServer(setup, set)]));
  try {
    const owners = new Map<string, WatchedServer>();
    for (const server of servers.values()) {
      const { tools } = await (await server.connection).client.listTools();
      for (const { name } of tools) owners.set(name, server);
    }
    const model = groundTruth(setup.data);
    const evidence: Evidence[] = [];
    for (const { id, turns } of tasks) {
      const call = async (name: string, args: object): Promise<unknown> =>
        owners.get(name)?.call(id, name, args);
      const journal = join(folder, `${id}.jsonl`);
      const conversation = new Conversation(id, model, journal);
      for (const turn of turns.keys()) await conversation.answer(turn, call);
      const states = await Promise.all(
        [...servers.keys()].map((set) => call(`applied_${set}`, {})),
      );
      const applied = states.flat() as string[];
      evidence.push({ entries: readLines(journal), remembered: conversation.turns, applied });
    }
    return evidence;
  } finally {
    await Promise.all([...servers.values()].map((server) => server.close()));
  }
};
