// A cluster's leader is a task like any other. It is a program of its own to keep the others small.
import { type Actor, createActor } from "xstate";
import { type Locate, RouterBus } from "../../protocol/router-bus.ts";
import { lead } from "../../supervision/cluster/leader.ts";
import { Home } from "../../supervision/home.ts";
import { supervisorMachine } from "../../supervision/supervisor.ts";
import type { Brief } from "../child-plan.ts";
import { planSystem } from "../plan.ts";
import { withRecipes } from "../recipes.ts";
import { childTranscript } from "../storage.ts";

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
