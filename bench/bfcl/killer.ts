import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { createInterface } from "node:readline";

export interface Killer {
  port: number;
  /** The tasks whose tool has been killed. */
  struck: Set<string>;
  close(): void;
}

/** Kills a stand-in the first time that it reaches a task's fault point. */
export async function startKiller(): Promise<Killer> {
  const struck = new Set<string>();
  const dying = new Set<number>();
  const server = createServer((socket) => {
    const lines = createInterface({ input: socket }).on("error", () => {});
    lines.once("line", (line) => {
      const { task, pid }: { task: string; pid: number } = JSON.parse(line);
      if (struck.has(task)) return void socket.end();
      // Another task's kill got there first. This one will come again, from the next process.
      if (dying.has(pid)) return;
      dying.add(pid);
      process.kill(pid, "SIGKILL");
      struck.add(task);
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { port: (server.address() as AddressInfo).port, struck, close: () => server.close() };
}
