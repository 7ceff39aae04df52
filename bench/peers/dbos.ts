import { execFileSync } from "node:child_process";
import { chownSync, existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { DBOS } from "@dbos-inc/dbos-sdk";
import { freePorts } from "../nats.ts";
import { type Figures, intervals, median, payload, rounds } from "../suite/timing.ts";
import { withServer } from "./servers.ts";

const debian = "/usr/lib/postgresql";
const nobody = 65_534;

function program(name: string): string {
  return existsSync(debian) ? join(debian, readdirSync(debian).at(-1) ?? "", "bin", name) : name;
}

/** Runs one workflow, with a step for the model and one for the tool in each round. */
export async function turn(folder: string): Promise<Figures> {
  const [port = 0] = await freePorts(1);
  // Postgres will not run as root.
  const user = process.getuid?.() === 0 ? { uid: nobody, gid: nobody, cwd: folder } : {};
  if (user.uid) chownSync(folder, nobody, nobody);
  const data = join(folder, "data");
  execFileSync(program("initdb"), ["-D", data, "-U", "bench", "-A", "trust", "--no-sync"], {
    ...user,
    stdio: "ignore",
  });

  const times: number[] = [];
  const agent = DBOS.registerWorkflow(async function agent(): Promise<void> {
    for (let round = 0; round <= rounds; round += 1) {
      const model = async (): Promise<{ args: { text: string } }> => {
        times.push(performance.now());
        return { args: { text: payload } };
      };
      const { args } = await DBOS.runStep(model, { name: "model" });
      await DBOS.runStep(async () => args.text, { name: "tool" });
    }
  });
  const measure = async (): Promise<Figures> => {
    const systemDatabaseUrl = `postgresql://bench@127.0.0.1:${port}/postgres`;
    DBOS.setConfig({ name: "bench", systemDatabaseUrl, logLevel: "error" });
    await DBOS.launch();
    await agent().finally(() => DBOS.shutdown());
    return { roundMs: median(intervals(times)) };
  };
  const command = [
    program("postgres"),
    "-D",
    data,
    "-h",
    "127.0.0.1",
    "-p",
    String(port),
    "-k",
    "",
  ];
  return withServer(command, /ready to accept connections/, measure, user);
}
