import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { createInterface } from "node:readline";

export interface Killer {
  port: number;
  /** The tasks whose tool has been killed. */
  killed: Set<string>;
  close(): void;
}

/** Starts a server that kills a stand-in the first time that it reaches a task's failpoint. */
export async function startKiller(): Promise<Killer> {
  const killed = new Set<string>();
  const dying = new Set<number>();
  const server = createServer((socket) => {
    const lines = createInterface({ input: socket }).on("error", () => {});
    lines.once("line", (line) => {
      const { task, pid }: { task: string; pid: number } = JSON.parse(line);
      if (killed.has(task)) return void socket.end();
      // Another task has already killed this process. This task will report again from the next
      // one.
      if (dying.has(pid)) return;
      dying.add(pid);
      process.kill(pid, "SIGKILL");
      killed.add(task);
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { port: (server.address() as AddressInfo).port, killed, close: () => server.close() };
}
