// A cluster's leader is a task like any other. It is a program of its own to keep the others small.
import { type Actor, createActor } from "xstate";
import { type Locate, RouterBus } from "../../protocol/bus/router-bus.ts";
import { lead } from "../../supervision/cluster/leader.ts";
import { Home } from "../../supervision/local/home.ts";
import { supervisorMachine } from "../../supervision/supervisor.ts";
import { childTranscript } from "../client/storage.ts";
import type { Brief } from "../specs/child.ts";
import { withRecipes } from "../specs/portable.ts";
import { planSystem } from "../specs/system.ts";

export function leaderActor(
  brief: Extract<Brief, { kind: "leader" }>,
  locate: Locate,
): Actor<typeof supervisorMachine> {
  const transcript = childTranscript(brief);
  const parts = {
    home: new Home(brief.home),
    plan: withRecipes(planSystem(brief.settings, brief.home, {})),
    transcript,
    unsynced: transcript,
    connect: () => new RouterBus(locate),
  };
  const actor = createActor(supervisorMachine, {
    input: { claim: (tell) => lead({ ...parts, tell }) },
  });
  actor.subscribe(({ value, context }) => context.claimed?.processLog?.noteSupervisor(value));
  return actor;
}
