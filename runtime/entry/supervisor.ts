// The entry point of the supervisor's process. Its parent is the client that launched it.
import { createActor } from "xstate";
import { RouterBus } from "../../protocol/router-bus.ts";
import { SqliteTranscript } from "../../store/sqlite.ts";
import { Home } from "../../supervision/home.ts";
import { supervisorMachine } from "../../supervision/supervisor.ts";
import type { SupervisorBrief } from "../launch.ts";
import { planSystem } from "../plan.ts";

process.once("message", (brief: SupervisorBrief) => {
  const home = new Home(brief.home);
  const supervisor = createActor(supervisorMachine, {
    input: {
      home,
      plan: planSystem(brief.settings, home.path, process.env),
      transcript: new SqliteTranscript(home.path, brief.settings.durability),
      unsynced: new SqliteTranscript(home.path, "process"),
      connect: () => new RouterBus(() => home.address()),
    },
  });

  supervisor.subscribe(({ status, value, context: { failure, claimed } }) => {
    claimed?.system.processLog.noteSupervisor(value);
    if (status !== "done") return;
    const exit = (): never => process.exit(failure ? 1 : 0);
    if (failure && process.connected) process.send?.(failure, exit);
    else exit();
  });
  supervisor.start();

  for (const signal of ["SIGTERM", "SIGINT"]) {
    process.on(signal, () => supervisor.send({ type: "stop" }));
  }
  // Only the launcher reads it, and only until the system is up.
  process.stderr.on("error", () => {});
  const launcherLeft = (): void => supervisor.send({ type: "launcherLeft" });
  if (process.connected) process.once("disconnect", launcherLeft);
  else launcherLeft();
});
