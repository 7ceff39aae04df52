// Creates the statechart of a cluster's leader, which `task.ts` runs like any other task. This is a
// separate bundle, so that other children do not load the supervisor's code.
import { type Actor, createActor } from "xstate";
import { type LocateRouter, RouterBus } from "../../protocol/bus/router-bus.ts";
import { startLeader } from "../../supervision/cluster/leader.ts";
import { Home } from "../../supervision/local/home.ts";
import { supervisorMachine } from "../../supervision/supervisor.ts";
import { childTranscript } from "../client/storage.ts";
import { withPortableSpecs } from "../specs/portable.ts";
import { systemSpecOf } from "../specs/system.ts";
import type { TaskSpec } from "../specs/task-spec.ts";

export function leaderActor(
  spec: Extract<TaskSpec, { kind: "leader" }>,
  locate: LocateRouter,
): Actor<typeof supervisorMachine> {
  const transcript = childTranscript(spec);
  const deps = {
    home: new Home(spec.home),
    systemSpec: withPortableSpecs(systemSpecOf(spec.settings, spec.home, {})),
    transcript,
    unsynced: transcript,
    connect: () => new RouterBus(locate),
  };
  const actor = createActor(supervisorMachine, {
    input: { claim: (notify) => startLeader({ ...deps, notify }) },
  });
  actor.subscribe(({ value, context }) =>
    context.claimed?.processLog?.recordSupervisorState(value),
  );
  return actor;
}
