// The supervisor's role when there is no cluster: one process both decides what runs and runs it.
// `runtime/entry/supervisor.ts` passes `startStandalone` to the supervisor's statechart.
import { stopProviders } from "./children/startup-order.ts";
import { SupervisorContext } from "./context.ts";
import { ControlService } from "./control-service.ts";
import { LocalBackend } from "./local/backend.ts";
import { lockHome } from "./local/home-lock.ts";
import { isAlive } from "./os/process-id.ts";
import { AssemblyWriter } from "./plugins/assembly-writer.ts";
import type { RoleDeps, SupervisorRole } from "./supervisor.ts";
import { System } from "./system.ts";

export async function startStandalone({
  connect,
  notify,
  ...deps
}: RoleDeps): Promise<SupervisorRole> {
  const lock = deps.lock ?? lockHome(deps.home);
  deps.home.writeCluster(undefined);
  const assembly = await AssemblyWriter.open(deps.transcript).catch((error) => {
    // A record left in the home means a kill, so keep it only if it lists something that is alive.
    if (lock.holders.length === 0 && !lock.orphans.some(isAlive)) deps.home.removeRecord();
    throw error;
  });
  const context = new SupervisorContext(
    { ...deps, bus: connect() },
    (shared) => new LocalBackend(shared, lock, notify),
  );
  const { backend } = context;

  // The epoch must exceed the previous supervisor's, whose row an orphaned router may still have.
  const epoch = lock.orphans.length > 0 ? lock.nextGeneration() : 0;
  const system = new System(context, assembly, deps.unsynced, epoch);
  const control = new ControlService(context, system, epoch, backend);
  return {
    context,
    keepAlive: backend.keepAlive,
    processLog: system.processLog,
    start: async () => system.start([backend.routerSpec()]),
    writeRecord: () => backend.writeRecord(),
    reconcile() {
      control.updateRegistration();
      if (backend.keepAlive.serving) system.wakeScheduler.scanOnce();
      system.forgetter.reconcile(backend.keepAlive.serving);
      system.schedules.reconcile(backend.keepAlive.serving);
      backend.keepAlive.review();
    },
    async windDown(signal) {
      await system.harnesses.adopted();
      const sessions = system.harnesses.all().map(({ session }) => session);
      await Promise.all(sessions.map((session) => system.harnesses.stop(session)));
      // The signal aborts if a client joins, and the system then keeps running after all.
      const resume = (): void => system.wakeScheduler.reviewStopped(sessions);
      if (signal.aborted) return resume();
      signal.addEventListener("abort", resume);
      await context.waitForCalls(
        [...assembly.state.mounts.keys()],
        context.longestCallMs(),
        signal,
      );
    },
    stopSessions: () => context.children.stop("worker"),
    stopProviders: () => stopProviders(context),
    async close() {
      await backend.stop();
      await system.close();
      backend.removeRecord();
    },
  };
}
