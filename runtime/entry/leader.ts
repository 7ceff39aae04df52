// A cluster's leader is a task like any other. It is a program of its own to keep the others small.
import { type Actor, createActor } from "xstate";
import { type LocateRouter, RouterBus } from "../../protocol/bus/router-bus.ts";
import { startLeader } from "../../supervision/cluster/leader.ts";
import { Home } from "../../supervision/local/home.ts";
import { supervisorMachine } from "../../supervision/supervisor.ts";
import { childTranscript } from "../client/storage.ts";
import type { WorkerSpec } from "../specs/child.ts";
import { withPortableSpecs } from "../specs/portable.ts";
import { systemSpecOf } from "../specs/system.ts";

export function leaderActor(
  brief: Extract<WorkerSpec, { kind: "leader" }>,
  locate: LocateRouter,
): Actor<typeof supervisorMachine> {
  const transcript = childTranscript(brief);
  const parts = {
    home: new Home(brief.home),
    plan: withPortableSpecs(systemSpecOf(brief.settings, brief.home, {})),
    transcript,
    unsynced: transcript,
    connect: () => new RouterBus(locate),
  };
  const actor = createActor(supervisorMachine, {
    input: { claim: (tell) => startLeader({ ...parts, notify: tell }) },
  });
  actor.subscribe(({ value, context }) =>
    context.claimed?.processLog?.recordSupervisorState(value),
  );
  return actor;
}
