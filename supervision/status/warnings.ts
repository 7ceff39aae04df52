// Builds the warnings that a client prints when it joins a system: plugins that have failed or are
// waiting, and ways in which the system differs from its config. `System` calls it, and
// `logos health` uses the same words for a row.
import { isDeepStrictEqual } from "node:util";
import { isAgentTool, toolNamePattern } from "../../protocol/names.ts";
import { describeCycle } from "../../protocol/routing/needs.ts";
import { namesOf } from "../../protocol/routing/registry.ts";
import { suggestName } from "../../protocol/text/suggest-name.ts";
import type { SupervisorContext } from "../context.ts";
import { unmountAdvice } from "../plugins/assembly.ts";
import type { AssemblyWriter } from "../plugins/assembly-writer.ts";
import { unmounterId } from "../plugins/plugin-processes.ts";
import { machineAwaitedBy, type ProcessRow } from "./process-row.ts";

type WarningDeps = Pick<SupervisorContext, "children" | "bus" | "systemSpec">;

export function systemWarnings(
  deps: WarningDeps,
  assembly: AssemblyWriter,
  rows: ProcessRow[],
): string[] {
  return [
    ...rows.flatMap((row) => rowWarnings(deps, assembly, row)),
    ...rows.flatMap(({ id, warnings = [] }) => warnings.map((each) => `"${id}" ${each}`)),
    ...configWarnings(deps, assembly, rows),
  ];
}

/** Returns what keeps a row's process from its work. The observer warns only of what it cannot deliver. */
export function troublesOf(row: ProcessRow): string[] {
  const { id, kind, state, restarts, provides, warnings = [] } = row;
  if (state === "finished") return [];
  const obstacle = obstacleOf(row);
  if (obstacle) return [obstacle];
  // Workers, sessions, spares and lazy plugins start in the ordinary course of work.
  const isLate = kind === "plugin" ? provides.length === 0 : !/^(worker|harness|spare)$/.test(kind);
  if (state === "restarting" || (state === "starting" && restarts > 0))
    return [`"${id}" is restarting. \`logos logs ${id}\` says why.`];
  if ((state === "starting" && isLate) || (state === "stopping" && kind === "supervisor"))
    return [`"${id}" is ${state}.`];
  return kind === "observer" ? warnings.map((each) => `"${id}" ${each}`) : [];
}

function obstacleOf(row: ProcessRow): string | undefined {
  const { id, failure, waitingFor, cycle } = row;
  if (failure) return `"${id}" has failed: ${failure}\nRevive it with \`logos restart ${id}\`.`;
  const machine = machineAwaitedBy(row);
  if (machine) return `"${id}" waits for its machine, "${machine}".`;
  if (waitingFor.length === 0) return undefined;
  const loop = cycle ? ` ${describeCycle(cycle)}` : "";
  return `"${id}" waits for a plugin that offers ${waitingFor.join(", ")}.${loop}`;
}

function rowWarnings(
  { children, bus }: WarningDeps,
  assembly: AssemblyWriter,
  row: ProcessRow,
): string[] {
  const { id, state, failure, standby = [] } = row;
  if (state === "finished") return [];
  const stuck = [...assembly.state.mounts.keys()].find((name) => unmounterId(name) === id);
  if (failure && stuck) return [`"${stuck}" is not reversed. ${failure}\n${unmountAdvice(stuck)}`];
  const { offer, context, awaitedMachine } = children.get(id) ?? {};
  if (!failure && !awaitedMachine && !offer && context?.spec.mayBeLate)
    return [`"${id}" is still starting. Its tools will be offered once it is ready.`];
  const obstacle = obstacleOf(row);
  if (obstacle) return [obstacle];
  return standby.map((name) => {
    const bound = bus.table.provider(name)?.id;
    return `"${bound}" and "${id}" both offer ${name}. Calls go to "${bound}".`;
  });
}

/** Returns a warning for each way in which the running system differs from its config. */
function configWarnings(
  { children, bus, systemSpec }: WarningDeps,
  assembly: AssemblyWriter,
  rows: ProcessRow[],
): string[] {
  const { configured, approval, groups, cluster } = systemSpec;
  const warnings: string[] = [];
  for (const [name, { source }] of configured) {
    const mount = assembly.state.mounts.get(name);
    if (!mount) {
      const advice = `Take it out of the config, or bring it back with \`logos mount ${name}\`.`;
      warnings.push(`"${name}" is in the config, but was unmounted. ${advice}`);
    } else if (!isDeepStrictEqual(mount.source, source)) {
      warnings.push(
        `"${name}" runs ${JSON.stringify(mount.source)}, which is not what the config says.`,
      );
    }
  }
  for (const [name, { source }] of cluster ? assembly.state.mounts : []) {
    if (!("root" in source) || source.machine) continue;
    const verb = source.builtin === "skills" ? "reads" : "changes";
    warnings.push(`"${name}" ${verb} files on whichever machine runs it. Give it a "machine".`);
  }
  for (const name of groups.flatMap(({ plugins }) => plugins)) {
    if (!assembly.mounted(name)) warnings.push(`A group names "${name}", which is not mounted.`);
  }
  const offered = new Set([
    ...rows.flatMap(({ provides }) => provides),
    ...bus.table.nodes().flatMap(namesOf),
  ]);
  const someUnknown = children
    .of("plugin")
    .some(({ offer, context }) => !offer && context.spec.machine && cluster);
  const suggestion = (name: string): string => {
    const meant = suggestName(name, [...offered]);
    return meant ? ` Did you mean ${meant}?` : "";
  };
  for (const name of someUnknown ? [] : approval.keys()) {
    if (toolNamePattern.test(name) && !offered.has(name) && !isAgentTool(name))
      warnings.push(
        `"approval" names ${name}, which no plugin offers, so it guards nothing yet.${suggestion(name)}`,
      );
  }
  return warnings;
}
