// `logos health` says what is wrong with a running system, for a monitor or a container's health check. It
// starts no system, and each check has a deadline, so that it answers whatever state the system is in.
import { rmSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { messageOf } from "../../../protocol/errors.ts";
import { supervisorOf, systemNodes } from "../../../protocol/names.ts";
import { otherOwnerOf } from "../../../store/home/owner.ts";
import { listSummaries } from "../../../store/session/listing.ts";
import { storing } from "../../../store/stream/storage-error.ts";
import type { Home, SystemRecord } from "../../../supervision/local/home.ts";
import { attempt } from "../../../supervision/os/attempt.ts";
import { isAlive } from "../../../supervision/os/process-id.ts";
import { statsOf } from "../../../supervision/os/process-stats.ts";
import { troublesOf } from "../../../supervision/status/warnings.ts";
import { listSchedules } from "../../client/schedules.ts";
import { readConfig } from "../../config/file.ts";
import type { Settings } from "../../config/schema.ts";
import { withoutSecrets } from "../../config/variables.ts";
import { counted, oneLine, print, printJson, utc } from "../output.ts";
import { type CommonOptions, homeOf, transcriptOf, warnIfElsewhere } from "../project.ts";
import { exitDespiteUserCode } from "../user-code.ts";
import { askRunning } from "./processes.ts";
import { checkAgent } from "./readiness.ts";

/** `part` is a process's id, or one of the words in the guide. A note does not make the system unwell. */
type Finding = { part: string; message: string; isNote?: boolean };

const answerMs = 5000;
const agentLoadMs = 15_000;
const overdueMs = 10_000;
const probeBytes = 64 * 1024;
const maxNamed = 20;
const maxMessageChars = 500;

export async function health(options: CommonOptions): Promise<void> {
  warnIfElsewhere(options);
  const findings = await examine(options).catch((error): Finding[] => [
    { part: "store", message: messageOf(error) },
  ]);
  const listed = (areNotes: boolean): Finding[] =>
    findings
      .filter(({ isNote = false }) => isNote === areNotes)
      .map(({ part, message }) => ({
        part,
        message: oneLine(withoutSecrets(message), maxMessageChars),
      }));
  const [problems, notes] = [listed(false), listed(true)];
  const ok = problems.length === 0;
  if (options.json) printJson({ ok, problems, notes });
  else {
    if (ok) print("Logos is well.");
    for (const { message } of problems) print(message);
    for (const { message } of notes) print(`note: ${message}`);
  }
  process.exitCode = ok ? 0 : 1;
  // A check that has passed its deadline may still have a connection open.
  exitDespiteUserCode();
}

async function examine(options: CommonOptions): Promise<Finding[]> {
  const home = homeOf(options);
  const record = home.record();
  if (!record || !isAlive(record.supervisor) || home.wasMovedSince(record))
    return [{ part: "system", message: describeAbsence(home, record) }];
  if (record.cutOff) {
    const message = `This machine is cut off from ${record.cutOff}. ${record.cutOffBy ?? ""}`;
    return [{ part: "cluster", message }];
  }
  const frozen = frozenIn(record);
  const cannotAsk = frozen.some(({ part }) => /^(supervisor|router)$/.test(part));
  const silent = `The supervisor or the router does not answer within ${answerMs / 1000} s.`;
  const slow = `The store does not answer within ${answerMs / 1000} s.`;
  const found = await Promise.all([
    cannotAsk ? [] : inTime("system", silent, checkProcesses(options)),
    inTime("store", slow, checkRoom(home)),
    inTime("store", slow, checkStored(options)),
    checkProject(options),
  ]);
  const all = [...frozen, ...found.flat()];
  return [...new Map(all.map((finding) => [finding.message, finding])).values()];
}

function inTime(part: string, late: string, check: Promise<Finding[]>): Promise<Finding[]> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, answerMs, [{ part, message: late }]);
    check
      .then(resolve, (error) => resolve([{ part, message: messageOf(error) }]))
      .finally(() => clearTimeout(timer));
  });
}

function describeAbsence(home: Home, record: SystemRecord | undefined): string {
  if (record?.detached && home.revivers()?.processes.some(isAlive))
    return "The supervisor has ended, and is being replaced. `logos logs supervisor` says more.";
  const orphans = record?.children.filter(isAlive).length ?? 0;
  return orphans > 0
    ? `There is no supervisor for ${counted(orphans, "orphaned process", "orphaned processes")}. Start one with \`logos up\`.`
    : `Logos is not running on ${home.path}.`;
}

function frozenIn({ supervisor, children }: SystemRecord): Finding[] {
  return [{ ...supervisor, tasks: [{ id: systemNodes.supervisor }] }, ...children]
    .filter((each) => isAlive(each) && statsOf(each.pid)?.frozen)
    .flatMap(({ tasks }) => tasks.map(({ id }) => ({ part: id, message: `"${id}" is frozen.` })));
}

function checkProcesses(options: CommonOptions): Promise<Finding[]> {
  return askRunning(options, async (client) => {
    const rows = await client.processes();
    const { table } = client.bus;
    const unsupervised = table
      .machines()
      .filter(({ machine }) => !table.node(supervisorOf(machine)));
    return [
      ...rows.flatMap((row) => troublesOf(row).map((message) => ({ part: row.id, message }))),
      ...unsupervised.map(({ machine }) => ({
        part: "cluster",
        message: `The machine "${machine}" has no supervisor.`,
      })),
    ];
  });
}

/** Writes to the home, because free space alone shows no quota, read-only mount or failing disk. */
async function checkRoom(home: Home): Promise<Finding[]> {
  // Root must leave no file in another user's home.
  if (otherOwnerOf(home.path) === undefined) {
    const probe = join(home.path, `health.${process.pid}`);
    try {
      storing(home.path, () => writeFileSync(probe, Buffer.alloc(probeBytes, 1), { flush: true }));
    } finally {
      attempt(() => rmSync(probe));
    }
  }
  const cluster = home.cluster();
  if (!cluster) return [];
  const { isStoreFull } = await import("../../../supervision/cluster/deployment.ts");
  return (await isStoreFull(cluster)) ? [{ part: "store", message: "NATS has no room left." }] : [];
}

async function checkStored(options: CommonOptions): Promise<Finding[]> {
  const transcript = await transcriptOf(options);
  const findings: Finding[] = [];
  for (const { name, paused, next } of await listSchedules(transcript, { firings: 0 })) {
    const add = (what: string): unknown =>
      findings.push({ part: "schedules", message: `The schedule "${name}" ${what}` });
    if (paused === "by a restore")
      add(`is paused by a restore. Resume it with \`logos schedules resume ${name}\`.`);
    else if (next !== undefined && next < Date.now() - overdueMs)
      add(`is overdue since ${utc(next)} UTC.`);
  }
  const more = findings.splice(maxNamed).length;
  if (more > 0) findings.push({ part: "schedules", message: `So are ${more} more schedules.` });

  for (const states of [["damaged", "unreadable"], ["held"]] as const) {
    const query = { order: "newest", limit: maxNamed + 1 } as const;
    const summaries = await listSummaries(transcript, { ...query, states: [...states] });
    const isNote = states[0] === "held";
    for (const [n, { id, state, reason = "" }] of summaries.entries()) {
      const message =
        n < maxNamed
          ? `Session "${id}" is ${state}. ${reason}`
          : `\`logos sessions --state ${states.join()}\` lists more.`;
      findings.push({ part: "sessions", message, isNote });
    }
  }
  return findings;
}

async function checkProject(options: CommonOptions): Promise<Finding[]> {
  let settings: Settings;
  try {
    settings = readConfig(resolve(options.config));
  } catch (error) {
    // The running system does not need its config, and this command may only lack one of its variables.
    const message = `The agent was not checked. ${messageOf(error)}`;
    return [{ part: "config", message, isNote: true }];
  }
  const problem = await checkAgent(settings, homeOf(options).path, agentLoadMs);
  return problem ? [{ part: "agent", message: `The agent cannot be loaded: ${problem}` }] : [];
}
