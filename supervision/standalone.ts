import { stopProviders } from "./children/startup-order.ts";
import { SupervisorContext } from "./context.ts";
import { ControlService } from "./control-service.ts";
import { LocalBackend } from "./local/backend.ts";
import { lockHome } from "./local/home-lock.ts";
import { isAlive } from "./os/process-id.ts";
import { AssemblyWriter } from "./plugins/assembly-writer.ts";
import type { RoleDeps, SupervisorRole } from "./supervisor.ts";
import { System } from "./system.ts";

/** On one machine, one supervisor both decides what runs and runs it. */
export async function startStandalone({
  connect,
  notify,
  ...parts
}: RoleDeps): Promise<SupervisorRole> {
  const claim = lockHome(parts.home);
  parts.home.writeCluster(undefined);
  const record = await AssemblyWriter.open(parts.transcript).catch((error) => {
    // A record that is left in the home means a kill. It stays only while it tells of something alive.
    if (claim.holders.length === 0 && !claim.orphans.some(isAlive)) parts.home.removeRecord();
    throw error;
  });
  const stage = new SupervisorContext(
    { ...parts, bus: connect() },
    (own) => new LocalBackend(own, claim, notify),
  );
  const host = stage.backend;
  const system = new System(stage, record, parts.unsynced);
  // Higher than its predecessor's, whose row a router that survived may still have.
  const desk = new ControlService(
    system,
    claim.orphans.length > 0 ? claim.nextGeneration() : 0,
    host,
  );
  return {
    context: stage,
    keepAlive: host.keepAlive,
    processLog: system.processLog,
    start: async () => system.start([host.routerSpec()]),
    writeRecord: () => host.writeRecord(),
    reconcile() {
      desk.updateRegistration();
      if (host.keepAlive.serving) system.wakeScheduler.rebuild();
      host.keepAlive.review();
    },
    async windDown(signal) {
      const harnesses = stage.children.of("harness").map(({ context }) => context.spec.id);
      await stage.children.stop("harness");
      // The signal aborts if a client comes, and the system then goes on after all.
      const goOn = (): void => system.wakeScheduler.reviewStopped(harnesses);
      if (signal.aborted) return goOn();
      signal.addEventListener("abort", goOn);
      await stage.waitForCalls([...record.state.mounts.keys()], stage.longestCallMs(), signal);
    },
    stopSessions: () => stage.children.stop("harness"),
    stopProviders: () => stopProviders(stage),
    async close() {
      await host.stop();
      await system.close();
      host.removeRecord();
    },
  };
}
