// The entry point of the supervisor's process. The client that launched it sends the settings, and
// is sent the failure if there is one. The supervisor's role depends on whether the config has a
// `cluster`.
import { createActor } from "xstate";
import { RouterBus } from "../../protocol/bus/router-bus.ts";
import { Home } from "../../supervision/local/home.ts";
import { startStandalone } from "../../supervision/standalone.ts";
import { type SupervisorInput, supervisorMachine } from "../../supervision/supervisor.ts";
import type { SupervisorArgs } from "../client/launch.ts";
import { openTranscript } from "../client/storage.ts";
import { systemSpecOf } from "../specs/system.ts";

process.once("message", (args: SupervisorArgs) => {
  const home = new Home(args.home);
  const systemSpec = systemSpecOf(args.settings, home.path, process.env);
  const { durability, cluster } = args.settings;
  const deps = {
    home,
    systemSpec,
    transcript: openTranscript({ home: home.path, cluster, durability, readsOften: true }),
    unsynced: openTranscript({ home: home.path, cluster, durability: "process" }),
    connect: () => new RouterBus(() => home.address()),
  };
  const claim: SupervisorInput["claim"] = async (notify) => {
    if (!systemSpec.cluster) return startStandalone({ ...deps, notify });
    const { joinCluster } = await import("../../supervision/cluster/member.ts");
    return joinCluster({ ...deps, notify }, systemSpec.cluster);
  };
  const supervisor = createActor(supervisorMachine, { input: { claim } });

  supervisor.subscribe(({ status, value, context: { failure, claimed } }) => {
    claimed?.processLog?.recordSupervisorState(value);
    if (status !== "done") return;
    // The children have gone, so closing leaves the sessions' files without write-ahead logs. A SQLite
    // transcript is closed before `close` returns, so the exit need not wait for its promise.
    if (!cluster) for (const each of [deps.unsynced, deps.transcript]) void each.close();
    const exit = (): never => process.exit(failure ? 1 : 0);
    if (failure && process.connected) process.send?.(failure, exit);
    else exit();
  });
  supervisor.start();

  for (const signal of ["SIGTERM", "SIGINT"]) {
    process.on(signal, () => supervisor.send({ type: "stop" }));
  }
  // Only the launcher reads stderr, and only until the system is up.
  process.stderr.on("error", () => {});
  const launcherLeft = (): void => supervisor.send({ type: "launcherLeft" });
  if (process.connected) process.once("disconnect", launcherLeft);
  else launcherLeft();
});
