import { SupervisorContext } from "../context.ts";
import { ControlService } from "../control-service.ts";
import { AssemblyWriter } from "../plugins/assembly-writer.ts";
import { ChangeDetector } from "../status/change-detector.ts";
import type { RoleDeps, SupervisorRole } from "../supervisor.ts";
import { System } from "../system.ts";
import { ClusterBackend } from "./backend.ts";

/**
 * Decides what a whole cluster runs, and runs none of it. Its stop leaves every process as it is,
 * for the next leader to adopt.
 */
export async function startLeader({
  connect,
  notify: _,
  ...parts
}: RoleDeps): Promise<SupervisorRole> {
  const record = await AssemblyWriter.open(parts.transcript);
  const stage = new SupervisorContext(
    { ...parts, bus: connect() },
    (own) => new ClusterBackend(own, record),
  );
  const system = new System(stage, record, parts.unsynced);
  const desk = new ControlService(system, record.epoch);
  const look = new ChangeDetector();
  const keepOffers = (): void => {
    if (!look.changed(system.reporter.sources())) return;
    for (const [name, { source }] of record.state.mounts) {
      const { provides, needs, stream } = stage.children.get(name)?.offer ?? {};
      // If NATS refuses it, it is tried again at the next review, or by the next leader.
      if (source.machine && provides)
        record.saveOffer(name, { provides, needs, stream }).catch(() => look.reset());
    }
  };
  const nothing = async (): Promise<void> => {};
  return {
    context: stage,
    processLog: system.processLog,
    start: () => system.start([]),
    writeRecord() {
      if (stage.bus.closed) throw stage.bus.closed;
    },
    reconcile() {
      desk.updateRegistration();
      keepOffers();
      if (stage.backend.serving) system.wakeScheduler.rebuild();
    },
    windDown: nothing,
    stopSessions: nothing,
    stopProviders: nothing,
    async close() {
      await stage.bus.close();
      await system.close();
    },
  };
}
