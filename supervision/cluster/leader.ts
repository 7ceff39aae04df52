import type { ExpectedNode } from "../../protocol/messages.ts";
import { AssemblyRecord } from "../assembly-record.ts";
import { FrontDesk } from "../front-desk.ts";
import { Stage } from "../stage.ts";
import type { Post, PostParts } from "../supervisor.ts";
import { System } from "../system.ts";
import { Fleet } from "./fleet.ts";

/**
 * Decides what a whole cluster runs, and runs none of it. Its stop leaves every process as it is,
 * for the next leader to adopt. `expected` is what the last one told callers to wait for.
 */
export async function lead(
  { connect, tell: _, ...parts }: PostParts,
  expected: ExpectedNode[],
): Promise<Post> {
  const record = await AssemblyRecord.open(parts.transcript);
  const stage = new Stage({ ...parts, bus: connect() }, (own) => new Fleet(own, expected));
  const system = new System(stage, record, parts.unsynced);
  const desk = new FrontDesk(system, record.epoch);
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
