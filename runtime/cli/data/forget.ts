// `logos gc` and `logos erase`. A running system does the work itself, since only a plugin's own
// process may rewrite its stream. While Logos is down, the command does it under the home's lock.
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { uniqueId } from "../../../protocol/call-id.ts";
import { hasCode, LogosError } from "../../../protocol/errors.ts";
import type { Json } from "../../../protocol/json.ts";
import { checkOwner, checkSessionId, systemCalls } from "../../../protocol/names.ts";
import { assertSessionExists } from "../../../store/session/tree.ts";
import { describeStream, type Transcript } from "../../../store/stream/transcript.ts";
import { eraseSessions } from "../../../supervision/forgetting/erasure.ts";
import {
  applyRetention,
  type GcReport,
  previewRetention,
} from "../../../supervision/forgetting/retention.ts";
import { stoppedSystem, withStoppedHome } from "../../../supervision/forgetting/stopped-home.ts";
import type { ForgettingSystem } from "../../../supervision/forgetting/system.ts";
import type { Retention } from "../../../supervision/specs.ts";
import { counted, print, printErr, printJson } from "../output.ts";
import {
  type CommonOptions,
  clusterOf,
  homeOf,
  settingsOf,
  transcriptOf,
  warnIfElsewhere,
} from "../project.ts";
import { withClient } from "../with-client.ts";

export async function gc(options: CommonOptions & { dryRun?: boolean }): Promise<void> {
  const report = await collect(options);
  for (const problem of report.problems) printErr(`error: ${problem}`);
  if (report.problems.length > 0) process.exitCode = 1;
  if (options.json) return printJson(report);
  const { dryRun, sessions, removed, shortened, files } = report;
  const [remove, drop] = dryRun ? ["would remove", "would drop"] : ["removed", "dropped"];
  for (const id of removed) print(`${remove} session "${id}"`);
  if (sessions > removed.length) print(`${remove} ${sessions - removed.length} more sessions`);
  for (const stream of shortened)
    print(`${drop} ${counted(stream.entries, "entry", "entries")} of ${describeStream(stream)}`);
  if (files > 0) print(`${remove} ${counted(files, "log or spool file")}`);
  if (sessions + shortened.length + files === 0) printErr("Nothing is old enough to go.");
}

async function collect(options: CommonOptions & { dryRun?: boolean }): Promise<GcReport> {
  const { dryRun = false } = options;
  const settings = await settingsOf(options);
  // With no config to read, the running system applies its own `retention`.
  if (!settings) return askSupervisor(options, systemCalls.gc, { dryRun });
  const retention: Retention = settings().retention ?? {};
  if (Object.keys(retention).length === 0)
    printErr(`warning: ${resolve(options.config)} has no "retention", so everything is kept.`);
  const [home, transcript] = [homeOf(options), await transcriptOf(options)];
  const cluster = await clusterOf(options);
  if (dryRun || (!cluster && !existsSync(home.path)))
    return { ...(await previewRetention({ home, transcript }, retention)), dryRun };
  if (cluster) {
    const { isStoreFull } = await import("../../../supervision/cluster/deployment.ts");
    if (await isStoreFull(cluster))
      return applyRetention(fullCluster(options, transcript), retention, true);
  }
  const work = (system: ForgettingSystem) => applyRetention(system, retention, true);
  const report = cluster ? undefined : await withStoppedHome(home, transcript, work);
  return report ?? askSupervisor(options, systemCalls.gc, { retention });
}

/**
 * A full store has stopped every machine, so sessions can be removed from here. That lets the machines
 * start again at any moment, so no other stream may be claimed.
 */
function fullCluster(options: CommonOptions, transcript: Transcript): ForgettingSystem {
  return {
    ...stoppedSystem(homeOf(options), transcript),
    cleanHomes: async () => 0,
    forgetIn: async () => {
      throw new LogosError("storage_failed", "NATS's store was full. Run `logos gc` again.");
    },
  };
}

export async function erase(
  ids: string[],
  options: CommonOptions & { force?: boolean; owner?: string },
): Promise<void> {
  const { owner } = options;
  if ((owner === undefined) === (ids.length === 0))
    throw new LogosError("bad_usage", "Give either the ids of sessions, or --owner NAME.");
  warnIfElsewhere(options);
  const request = {
    ...(owner === undefined ? { sessions: ids.map(checkSessionId) } : { owner: checkOwner(owner) }),
    force: options.force === true,
    request: uniqueId(),
  };
  const home = homeOf(options);
  // An erasure that was killed is finished with this one, so that its sessions are still known.
  const transcript = await transcriptOf(options, { erasing: true });
  const isCluster = (await clusterOf(options)) !== undefined;
  if (!isCluster && !existsSync(home.path)) {
    if (owner === undefined) await assertSessionExists(transcript, ids[0] ?? "");
    throw new LogosError(
      "unknown_session",
      `There is nothing to erase, since ${home.path} does not exist.`,
    );
  }
  const work = (system: ForgettingSystem) => eraseSessions(system, request);
  // Only the plugin's own code can roll back an interrupted call, so that case starts the system.
  const unlessInterruptedCall = (error: unknown): undefined => {
    if (!hasCode(error, "conflict")) throw error;
  };
  const done = isCluster
    ? undefined
    : await withStoppedHome(home, transcript, work).catch(unlessInterruptedCall);
  const report: NonNullable<typeof done> =
    done ?? (await askSupervisor(options, systemCalls.erase, request));
  if (options.json) return printJson(report);
  const others = report.erased.filter((id) => !ids.includes(id)).length;
  const subAgents = others > 0 ? `, and ${counted(others, "sub-agent")}` : "";
  print(
    owner === undefined
      ? `Erased ${ids.map((id) => `"${id}"`).join(", ")}${subAgents}. What it did was not undone.`
      : `Erased the owner ${JSON.stringify(owner)}, with ${counted(others, "session")}. Nothing was undone.`,
  );
  print("Out of reach:");
  for (const { message } of report.unreached) print(`- ${message}`);
}

function askSupervisor<Result>(options: CommonOptions, call: string, args: Json): Promise<Result> {
  return withClient(options, "run", (client) => client.ask(call, args) as Promise<Result>).catch(
    (error) => {
      if (!hasCode(error, "unknown_tool")) throw error;
      throw new LogosError(
        "already_running",
        "An earlier version of Logos is running. Run `logos down` first.",
      );
    },
  );
}
