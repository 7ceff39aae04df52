// The supervisor's role as a cluster's leader, which `runtime/entry/leader.ts` starts on the oldest
// machine. The leader decides what the whole cluster runs, and the machines' supervisors run it.
// When the leader stops, it leaves every process running for the next leader to adopt.
import { SupervisorContext } from "../context.ts";
import { ControlService } from "../control-service.ts";
import { AssemblyWriter } from "../plugins/assembly-writer.ts";
import { ChangeDetector } from "../status/change-detector.ts";
import type { RoleDeps, SupervisorRole } from "../supervisor.ts";
import { System } from "../system.ts";
import { ClusterBackend } from "./backend.ts";

export async function startLeader({
  connect,
  notify: _,
  ...deps
}: RoleDeps): Promise<SupervisorRole> {
  const assembly = await AssemblyWriter.open(deps.transcript);
  const context = new SupervisorContext(
    { ...deps, bus: connect() },
    (shared) => new ClusterBackend(shared, assembly),
  );
  const system = new System(context, assembly, deps.unsynced, assembly.epoch);
  const control = new ControlService(context, system, assembly.epoch);
  const detector = new ChangeDetector();
  const saveOffers = (): void => {
    if (!detector.changed(system.reporter.sources())) return;
    for (const [name, { source }] of assembly.state.mounts) {
      const { provides, needs, stream } = context.children.get(name)?.offer ?? {};
      // If NATS refuses the commit, the next `reconcile` or the next leader tries again.
      if (source.machine && provides)
        assembly.saveOffer(name, { provides, needs, stream }).catch(() => detector.reset());
    }
  };
  const noop = async (): Promise<void> => {};
  return {
    context,
    processLog: system.processLog,
    start: () => system.start([]),
    writeRecord() {
      if (context.bus.closed) throw context.bus.closed;
    },
    reconcile() {
      system.models.reconcile();
      control.updateRegistration();
      saveOffers();
      if (context.backend.serving) system.wakeScheduler.scanOnce();
      system.forgetter.reconcile(context.backend.serving);
      system.schedules.reconcile(context.backend.serving);
    },
    windDown: noop,
    stopSessions: noop,
    stopProviders: noop,
    async close() {
      await context.bus.close();
      await system.close();
    },
  };
}
