import { Stage } from "../context.ts";
import { FrontDesk } from "../control-service.ts";
import { AssemblyRecord } from "../plugins/assembly-writer.ts";
import { LastLook } from "../status/change-detector.ts";
import type { Post, PostParts } from "../supervisor.ts";
import { System } from "../system.ts";
import { Fleet } from "./backend.ts";

/**
 * Decides what a whole cluster runs, and runs none of it. Its stop leaves every process as it is,
 * for the next leader to adopt.
 */
export async function lead({ connect, tell: _, ...parts }: PostParts): Promise<Post> {
  const record = await AssemblyRecord.open(parts.transcript);
  const stage = new Stage({ ...parts, bus: connect() }, (own) => new Fleet(own, record));
  const system = new System(stage, record, parts.unsynced);
  const desk = new FrontDesk(system, record.epoch);
  const look = new LastLook();
  const keepOffers = (): void => {
    if (!look.differs(system.roster.sources())) return;
    for (const [name, { source }] of record.fold.mounts) {
      const { provides, needs, stream } = stage.children.get(name)?.offer ?? {};
      // If NATS refuses it, it is tried again at the next review, or by the next leader.
      if (source.machine && provides)
        record.keepOffer(name, { provides, needs, stream }).catch(() => look.forget());
    }
  };
  const nothing = async (): Promise<void> => {};
  return {
    stage,
    processLog: system.processLog,
    start: () => system.start([]),
    publish() {
      if (stage.bus.closed) throw stage.bus.closed;
    },
    review() {
      desk.review();
      keepOffers();
      if (stage.ground.serving) system.agenda.rebuild();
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
