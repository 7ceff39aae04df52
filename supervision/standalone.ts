import { stopProviders } from "./children/startup-order.ts";
import { Stage } from "./context.ts";
import { FrontDesk } from "./control-service.ts";
import { Host } from "./local/backend.ts";
import { claimHome } from "./local/home-lock.ts";
import { isAlive } from "./os/process-id.ts";
import { AssemblyRecord } from "./plugins/assembly-writer.ts";
import type { Post, PostParts } from "./supervisor.ts";
import { System } from "./system.ts";

/** On one machine, one supervisor both decides what runs and runs it. */
export async function superviseAlone({ connect, tell, ...parts }: PostParts): Promise<Post> {
  const claim = claimHome(parts.home);
  parts.home.noteCluster(undefined);
  const record = await AssemblyRecord.open(parts.transcript).catch((error) => {
    // A record that is left in the home means a kill. It stays only while it tells of something alive.
    if (claim.holders.length === 0 && !claim.survivors.some(isAlive)) parts.home.withdraw();
    throw error;
  });
  const stage = new Stage({ ...parts, bus: connect() }, (own) => new Host(own, claim, tell));
  const host = stage.ground;
  const system = new System(stage, record, parts.unsynced);
  // Higher than its predecessor's, whose row a router that survived may still have.
  const desk = new FrontDesk(system, claim.survivors.length > 0 ? claim.nextGeneration() : 0, host);
  return {
    stage,
    holds: host.holds,
    processLog: system.processLog,
    start: async () => system.start([host.routerPlan()]),
    publish: () => host.publish(),
    review() {
      desk.review();
      if (host.holds.serving) system.agenda.rebuild();
      host.holds.review();
    },
    async windDown(signal) {
      const harnesses = stage.children.of("harness").map(({ context }) => context.plan.id);
      await stage.children.stop("harness");
      // The signal aborts if a client comes, and the system then goes on after all.
      const goOn = (): void => system.agenda.reviewStopped(harnesses);
      if (signal.aborted) return goOn();
      signal.addEventListener("abort", goOn);
      await stage.settle([...record.fold.mounts.keys()], stage.longestCallMs(), signal);
    },
    stopSessions: () => stage.children.stop("harness"),
    stopProviders: () => stopProviders(stage),
    async close() {
      await host.stop();
      await system.close();
      host.withdraw();
    },
  };
}
