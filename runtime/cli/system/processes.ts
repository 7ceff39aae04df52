import { hasCode, LogosError, messageOf } from "../../../protocol/errors.ts";
import type { Json } from "../../../protocol/json.ts";
import { checkSessionId, systemCalls } from "../../../protocol/names.ts";
import { describeCycle } from "../../../protocol/routing/needs.ts";
import { parseExactJson } from "../../../protocol/text/json-text.ts";
import type { Home } from "../../../supervision/local/home.ts";
import { isAlive } from "../../../supervision/os/process-id.ts";
import { shutDown } from "../../../supervision/shut-down.ts";
import type { ProcessRow } from "../../../supervision/status/process-row.ts";
import { pluginStatusOf } from "../../api/facade.ts";
import type { PluginStatus } from "../../api/types.ts";
import { Client } from "../../client/client.ts";
import { interruption } from "../interruption.ts";
import { hangingIndent, oneLine, print, printErr, printJson, printTable } from "../output.ts";
import { type CommonOptions, homeOf, warnIfElsewhere } from "../project.ts";
import { followTurnLog } from "../view/turn-log.ts";
import { withClient } from "../with-client.ts";
import { reapIfFirstProcess } from "./first-process.ts";
import { checkReadiness } from "./readiness.ts";

export async function up(
  options: CommonOptions & { detach?: boolean; watch?: boolean; down?: boolean },
): Promise<void> {
  if (options.detach && (options.watch || options.down)) {
    const flag = options.watch ? "--watch" : "--down";
    throw new LogosError("bad_usage", `${flag} needs this command to stay, so leave out --detach.`);
  }
  if (options.detach && process.pid === 1)
    throw new LogosError("bad_usage", "Everything ends when PID 1 does, so leave out --detach.");
  await reapIfFirstProcess();
  await withClient(options, options.detach ? "detached" : "up", async (client, settings) => {
    const { bus, home, joined } = client;
    const already = `Logos is already up on ${home.path}.`;
    if (joined.alreadyUp && !options.detach && !options.watch)
      throw new LogosError("already_running", already);
    const obstacles = await checkReadiness(client, settings?.());
    const problem =
      obstacles.length > 0 && `Logos is running, but turns will fail: ${obstacles.join(", and ")}.`;
    if (options.detach) {
      if (joined.alreadyUp) return printErr(problem || already);
      return printErr(`${problem || "Logos is up."} Stop it with \`logos down\`.`);
    }
    const interrupt = interruption();
    const watcher =
      options.watch && (await (await import("./watch.ts")).watch(client, options.config));
    const state = problem
      ? `${problem}${watcher ? " It is watching for edits." : ""}`
      : `Logos is up${watcher ? ", and is watching for edits" : ""}.`;
    printErr(`${state} Stop it with Ctrl-C.`);
    const stopTurnLog = followTurnLog(home.path, !!options.json, printErr);
    await bus.changes.until(() => bus.closed !== undefined, interrupt.signal).catch(() => {});
    stopTurnLog();
    if (watcher) watcher.close();
    if (bus.closed && bus.closed.code !== "not_running") throw bus.closed;
  });
  if (options.down) await stopWhatRemains(options);
}

/** For `--down`: another client, or the call of one that died, may have kept the system running. */
export async function stopWhatRemains(options: CommonOptions): Promise<void> {
  const home = homeOf(options);
  if (!home.isInUse()) return;
  printErr("· Logos is still in use: waiting for running calls, and then stopping it");
  await shutDown(home);
}

export async function down(options: CommonOptions): Promise<void> {
  warnIfElsewhere(options);
  const home = homeOf(options);
  printErr((await shutDown(home)) ? "Logos has stopped." : `Logos is not running on ${home.path}.`);
}

export async function ps(options: CommonOptions): Promise<void> {
  warnIfElsewhere(options);
  const listing = askRunning(options, (client) => client.processes());
  const rows = await listing.catch((error): ProcessRow[] => {
    if (!hasCode(error, "not_running")) throw error;
    printErr(error.message);
    return orphans(homeOf(options));
  });
  if (options.json) return printJson(rows);
  if (rows.length === 0) return;
  const clustered = rows.some(({ machine }) => machine);
  printTable([
    ["ID", "KIND", "STATE", ...(clustered ? ["MACHINE"] : []), "PID", "RESTARTS", "PROVIDES"],
    ...rows.map(({ id, kind, state, machine, pid, restarts, provides, waitingFor, standby }) => [
      id,
      kind,
      waitingFor.length > 0 ? `${state} for ${oneLine(waitingFor.join(", "), 60)}` : state,
      ...(clustered ? [machine ?? "-"] : []),
      pid ?? "-",
      restarts,
      kind === "plugin"
        ? oneLine(
            provides
              .map((name) => (standby?.includes(name) ? `${name} (standby)` : name))
              .join(", "),
            60,
          )
        : "",
    ]),
  ]);
  const cycles = rows.flatMap(({ cycle }) =>
    cycle ? [[cycle.toSorted().join(), cycle] as const] : [],
  );
  for (const members of new Map(cycles.reverse()).values()) print(`\n${describeCycle(members)}`);
  for (const { id, state, failure, output = "" } of rows) {
    if (!failure || state === "finished") continue;
    const lastOutput = failure.includes(output.trim().slice(-100))
      ? ""
      : `\nIts last output:\n${output}`;
    print(hangingIndent(`\n${id} has failed: ${failure}${lastOutput}`.trimEnd(), 2));
    print(`  Revive it with \`logos restart ${id}\`.`);
  }
  for (const { id, warnings = [] } of rows)
    for (const warning of warnings) printErr(`warning: "${id}" ${warning}`);
}

/** Returns a row for each task that a killed supervisor left running, from `system.json`. */
function orphans(home: Home): ProcessRow[] {
  const plain = { state: "orphaned", provides: [], waitingFor: [] };
  return (home.record()?.children ?? [])
    .filter(isAlive)
    .flatMap(({ pid, tasks }) =>
      tasks.map(({ id, kind, restarts }) => ({ id, kind, pid, restarts, ...plain })),
    );
}

export async function restart(name: string, options: CommonOptions): Promise<void> {
  const row = await askRunning(options, (client) =>
    client.assemble<PluginStatus>(systemCalls.restart, { name }),
  );
  if (options.json) printJson(pluginStatusOf(row));
  printErr(`Restarted "${name}".`);
}

/** Runs `ask` on a system that is already running, without keeping it alive. */
export async function askRunning<T>(
  options: CommonOptions,
  ask: (client: Client) => Promise<T>,
): Promise<T> {
  const client = await Client.open({ home: homeOf(options), hold: "none" });
  try {
    return await ask(client);
  } finally {
    await client.close();
  }
}

export async function call(
  tool: string,
  json: string,
  options: CommonOptions & { session?: string; owner?: string; approved?: boolean },
): Promise<void> {
  const { session, owner, approved } = options;
  if (session !== undefined) checkSessionId(session);
  let args: unknown;
  try {
    args = parseExactJson(json, `The input of ${tool}`);
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    const advice = `Quote them, as in: logos call ${tool} '{"n": 1}'`;
    throw new LogosError("bad_usage", `The arguments are not JSON: ${messageOf(error)}. ${advice}`);
  }
  await withClient(options, "run", async (client) => {
    const interrupt = new AbortController();
    process.once("SIGINT", () => interrupt.abort());
    const onProgress = (data: Json): void => printErr(`· ${oneLine(JSON.stringify(data), 160)}`);
    printJson(
      await client.call(tool, args, {
        session,
        owner,
        approved,
        signal: interrupt.signal,
        onProgress,
      }),
    );
  });
}
