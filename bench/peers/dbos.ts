// DBOS on a Postgres of its own, which syncs each commit. A turn is a workflow, with a step for each
// model call and for each tool call. The clients are in the process that runs the workflows.

import { execFileSync } from "node:child_process";
import { chownSync, existsSync, readdirSync } from "node:fs";
import { request } from "node:http";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { DBOS } from "@dbos-inc/dbos-sdk";
import { freePorts } from "../nats.ts";
import { inService, shortRounds, underLoad, usualRounds } from "../suite/load.ts";
import { withServer, withStandInModel } from "../suite/servers.ts";
import { assertValid, type Figures, intervals, median, payload, rounds } from "../suite/timing.ts";

const debian = "/usr/lib/postgresql";
const nobody = 65_534;

function program(name: string): string {
  return existsSync(debian) ? join(debian, readdirSync(debian).at(-1) ?? "", "bin", name) : name;
}

async function withDbos(folder: string, work: () => Promise<Figures>): Promise<Figures> {
  const [port = 0] = await freePorts(1);
  // Postgres will not run as root.
  const user = process.getuid?.() === 0 ? { uid: nobody, gid: nobody, cwd: folder } : {};
  if (user.uid) chownSync(folder, nobody, nobody);
  const data = join(folder, "data");
  execFileSync(program("initdb"), ["-D", data, "-U", "bench", "-A", "trust", "--no-sync"], {
    ...user,
    stdio: "ignore",
  });
  const launch = async (): Promise<Figures> => {
    DBOS.setConfig({
      name: "bench",
      systemDatabaseUrl: `postgresql://bench@127.0.0.1:${port}/postgres`,
      // The default of 10 connections would make some of the 16 clients wait.
      systemDatabasePoolSize: 20,
      logLevel: "error",
    });
    await DBOS.launch();
    return work().finally(() => DBOS.shutdown());
  };
  const command = [program("postgres"), "-D", data, "-h", "127.0.0.1", "-p", `${port}`, "-k", ""];
  return withServer(command, /ready to accept connections/, launch, user);
}

/** Returns the argument of the next tool call, or nothing to end the turn. */
type Model = (results: string[]) => Promise<string | undefined>;

/** Registers the workflow, which must happen before DBOS is launched. */
function registerAgent(model: Model, count: number): () => Promise<void> {
  const agent = DBOS.registerWorkflow(async function agent() {
    const results: string[] = [];
    for (;;) {
      const text = await DBOS.runStep(() => model(results), { name: "model" });
      if (!text) return { id: DBOS.workflowID ?? "", results };
      results.push(await DBOS.runStep(async () => text, { name: "tool" }));
    }
  });
  let isFirst = true;
  return async () => {
    const { id, results } = await agent();
    assertValid(results.length === count, "the tool did not run");
    if (!isFirst) return;
    isFirst = false;
    const steps = await DBOS.listWorkflowSteps(id);
    assertValid(steps?.length === 2 * count + 1, "the steps were not recorded");
  };
}

function scripted(count: number, times?: number[]): Model {
  return async (results) => {
    times?.push(performance.now());
    return results.length < count ? payload : undefined;
  };
}

/** Reads the stand-in's stream with no SDK, and records its text every 50 ms, as Logos does. */
function streaming(baseUrl: string): Model {
  return async (results) => {
    const messages = results.map((content) => ({ role: "tool", content }));
    const input = await new Promise<NodeJS.ReadableStream>((resolve, reject) =>
      request(`${baseUrl}/chat/completions`, { method: "POST" }, resolve)
        .on("error", reject)
        .end(JSON.stringify({ messages })),
    );
    let [unwritten, dueAt, args] = ["", 0, "{}"];
    for await (const line of createInterface({ input })) {
      if (!line.startsWith("data: {")) continue;
      const { content = "", tool_calls } = JSON.parse(line.slice(6)).choices[0].delta;
      if (!unwritten) dueAt = performance.now() + 50;
      unwritten += content;
      args = tool_calls?.[0].function.arguments ?? args;
      if (performance.now() < dueAt) continue;
      await DBOS.writeStream("text", unwritten);
      unwritten = "";
    }
    return JSON.parse(args).text;
  };
}

export function turns(folder: string): Promise<Figures> {
  const turn = registerAgent(scripted(shortRounds), shortRounds);
  return withDbos(folder, () => inService(turn));
}

export function streamed(folder: string): Promise<Figures> {
  return withStandInModel((baseUrl) => {
    const turn = registerAgent(streaming(baseUrl), usualRounds);
    return withDbos(folder, () => underLoad(turn));
  });
}

export function longTurn(folder: string): Promise<Figures> {
  const times: number[] = [];
  const turn = registerAgent(scripted(rounds, times), rounds);
  return withDbos(folder, () => turn().then(() => ({ roundMs: median(intervals(times)) })));
}
