// The entry point of the supervisor's process. The client that launched it sends the settings, and
// is sent the failure if there is one. A reviver has them from the last supervisor instead. The
// supervisor's role depends on whether the config has a `cluster`.
import { createActor } from "xstate";
import { RouterBus } from "../../protocol/bus/router-bus.ts";
import { Home } from "../../supervision/local/home.ts";
import type { HomeLock } from "../../supervision/local/home-lock.ts";
import type { SystemSpec } from "../../supervision/specs.ts";
import { startStandalone } from "../../supervision/standalone.ts";
import { type SupervisorInput, supervisorMachine } from "../../supervision/supervisor.ts";
import type { SupervisorArgs } from "../client/launch.ts";
import { openTranscript } from "../client/storage.ts";
import type { Settings } from "../config/schema.ts";
import { withoutSecrets } from "../config/variables.ts";
import { systemSpecOf } from "../specs/system.ts";
import { lockAsSuccessor, Revival, receiveHandover, reviveFlag } from "./revival.ts";

const stopSignals = ["SIGTERM", "SIGINT"];

if (process.argv.includes(reviveFlag)) void succeed();
else
  process.once("message", (args: SupervisorArgs) => {
    const home = new Home(args.home);
    supervise(home, args.settings, new Revival(home, args));
  });

async function succeed(): Promise<void> {
  const handover = await receiveHandover();
  const home = new Home(handover.home);
  const revival = new Revival(home, handover, handover.failures);
  const stop = (): never => {
    revival.cancel();
    process.exit(0);
  };
  for (const signal of stopSignals) process.on(signal, stop);
  const lock = await lockAsSuccessor(home, handover);
  if (!lock) return stop();
  supervise(home, await revival.succeed(), revival, lock);
  for (const signal of stopSignals) process.off(signal, stop);
}

/** Only a reviver has the `lock` already. */
function supervise(home: Home, settings: Settings, revival: Revival, lock?: HomeLock): void {
  let failureMessage = "";
  process.on("uncaughtExceptionMonitor", (error) => {
    failureMessage = withoutSecrets(error?.stack ?? String(error));
  });
  process.on("exit", (code) =>
    code === 0 ? revival.cancel() : revival.handleFailure(failureMessage),
  );
  const specOf = (latest: Settings): SystemSpec => {
    const spec = systemSpecOf(latest, home.path, process.env);
    revival.remember(latest);
    // A running machine stays in the cluster that it joined.
    return {
      ...spec,
      revise: (revised) => specOf({ ...(revised as unknown as Settings), cluster }),
    };
  };
  const { durability, cluster } = settings;
  const systemSpec = specOf(settings);
  const deps = {
    home,
    lock,
    systemSpec,
    transcript: openTranscript({ home: home.path, cluster, durability, readsOften: true }),
    unsynced: openTranscript({ home: home.path, cluster, durability: "process" }),
    connect: () => new RouterBus(() => home.address()),
  };
  const claim: SupervisorInput["claim"] = async (send) => {
    const notify: typeof send = (event) => (event === "stop" ? stop() : send(event));
    if (!systemSpec.cluster) return startStandalone({ ...deps, notify });
    const { joinCluster } = await import("../../supervision/cluster/member.ts");
    return joinCluster({ ...deps, notify }, systemSpec.cluster);
  };
  const supervisor = createActor(supervisorMachine, { input: { claim } });
  const stop = (): void => {
    revival.cancel();
    supervisor.send({ type: "stop" });
  };
  const launcherLeft = (): void => supervisor.send({ type: "launcherLeft" });
  const updateRevival = (): void => {
    const snapshot = supervisor.getSnapshot();
    const { keepAlive } = snapshot.context.claimed ?? {};
    if (keepAlive) revival.update(keepAlive.detached, snapshot.matches({ holding: "active" }));
  };

  let hasClaimed = false;
  supervisor.subscribe(({ status, value, context: { failure, claimed } }) => {
    claimed?.processLog?.recordSupervisorState(value);
    if (claimed && !hasClaimed) {
      hasClaimed = true;
      claimed.context.changes.listen(updateRevival);
      // A reviver has no launcher to wait for.
      if (lock) launcherLeft();
    }
    if (status !== "done") return updateRevival();
    failureMessage = withoutSecrets(failure?.message ?? "");
    // The children have gone, so closing leaves the sessions' files without write-ahead logs. A SQLite
    // transcript is closed before `close` returns, so the exit need not wait for its promise.
    if (!cluster) for (const each of [deps.unsynced, deps.transcript]) void each.close();
    const exit = (): never => process.exit(failure ? 1 : 0);
    if (failure && process.connected) process.send?.(failure, exit);
    else exit();
  });
  supervisor.start();

  for (const signal of stopSignals) process.on(signal, stop);
  // Only the launcher reads stderr, and only until the system is up.
  process.stderr.on("error", () => {});
  if (process.connected) process.once("disconnect", launcherLeft);
  else if (!lock) launcherLeft();
}
