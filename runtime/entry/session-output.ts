// Sends what an agent's code prints to the log of the session that it was running for. Sessions share
// a worker, so the process's own output would mix them. Only a worker with a user's agent loads this,
// since tracking the session slows every promise a little.
import { AsyncLocalStorage } from "node:async_hooks";
import type { OutputSource, WorkerDeps } from "../../actors/worker/service.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { sessionAddress, systemTopics } from "../../protocol/names.ts";
import { Logs } from "../../supervision/status/logs.ts";

export function routeSessionOutput(home: string, bus: Bus): WorkerDeps["printingAs"] {
  const current = new AsyncLocalStorage<OutputSource>();
  const logs = new Logs(home);
  for (const stream of [process.stdout, process.stderr]) {
    const writeOwn = stream.write.bind(stream) as (...args: unknown[]) => boolean;
    stream.write = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
      const source = current.getStore();
      if (!source) return writeOwn(chunk, ...rest);
      const item = { id: sessionAddress(source.session), output: Buffer.from(chunk).toString() };
      if (!source.hasEnded) {
        logs.add(item);
        bus.publish(systemTopics.output, item);
      }
      const done = rest.at(-1);
      if (typeof done === "function") process.nextTick(done);
      return true;
    };
  }
  return (source, work) => current.run(source, work);
}
