// The entry point of the supervisor's process. Its parent is the client that launched it.
import { createActor } from "xstate";
import { RouterBus } from "../../protocol/bus/router-bus.ts";
import { Home } from "../../supervision/local/home.ts";
import { startStandalone } from "../../supervision/standalone.ts";
import { type SupervisorInput, supervisorMachine } from "../../supervision/supervisor.ts";
import type { SupervisorArgs } from "../client/launch.ts";
import { openTranscript } from "../client/storage.ts";
import { systemSpecOf } from "../specs/system.ts";

process.once("message", (brief: SupervisorArgs) => {
  const home = new Home(brief.home);
  const plan = systemSpecOf(brief.settings, home.path, process.env);
  const { durability, cluster } = brief.settings;
  const parts = {
    home,
    plan,
    transcript: openTranscript({ home: home.path, cluster, durability }),
    unsynced: openTranscript({ home: home.path, cluster, durability: "process" }),
    connect: () => new RouterBus(() => home.address()),
  };
  const claim: SupervisorInput["claim"] = async (tell) => {
    if (!plan.cluster) return startStandalone({ ...parts, notify: tell });
    const { joinCluster } = await import("../../supervision/cluster/member.ts");
    return joinCluster({ ...parts, notify: tell }, plan.cluster);
  };
  const supervisor = createActor(supervisorMachine, { input: { claim } });

  supervisor.subscribe(({ status, value, context: { failure, claimed } }) => {
    claimed?.processLog?.recordSupervisorState(value);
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
