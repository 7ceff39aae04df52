// The entry point of the supervisor's process.
import { createActor } from "xstate";
import { RouterBus } from "../../protocol/router-bus.ts";
import { SqliteTranscript } from "../../store/sqlite.ts";
import { Home } from "../../supervision/home.ts";
import { supervisorMachine } from "../../supervision/supervisor.ts";
import type { SupervisorBrief } from "../launch.ts";
import { planSystem } from "../plan.ts";
import { briefing, exit, leafOf, onParentGone, report } from "./parent.ts";

const brief = await briefing<SupervisorBrief>();
const home = new Home(brief.home);
const supervisor = createActor(supervisorMachine, {
  input: {
    home,
    plan: planSystem(brief.settings, home.path, process.env),
    transcript: new SqliteTranscript(home.path, brief.settings.durability),
    connect: () => new RouterBus(() => home.address()),
  },
});

supervisor.subscribe((snapshot) => {
  const { failure } = snapshot.context;
  report({ state: leafOf(snapshot.value), ready: snapshot.hasTag("ready"), failure });
  if (snapshot.status === "done") void exit(failure ? 1 : 0);
});
supervisor.start();

for (const signal of ["SIGTERM", "SIGINT"]) {
  process.on(signal, () => supervisor.send({ type: "stop" }));
}
// Only the launcher reads it, and only until the system is up.
process.stderr.on("error", () => {});
onParentGone(() => supervisor.send({ type: "launcherLeft" }));
