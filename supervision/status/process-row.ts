import type { PluginSource } from "../../store/system/assembly-state.ts";
import type { NeedRow } from "../../store/system/process-entries.ts";
import type { ChildKind } from "../children/child-spec.ts";

export type ChildRow = {
  id: string;
  kind: ChildKind | "harness" | "spare";
  state: string;
  pid: number | null;
  /** The cluster machine that the child runs on. */
  machine?: string;
  provides: string[];
  waitingFor: string[];
  restarts: number;
  /** Why the child has failed. `output` is then the last of what it wrote. */
  failure?: string;
  output?: string;
  warnings?: string[];
};

/** A line of `logos ps`. Only a mounted plugin has the fields that are added here. */
export type ProcessRow = ChildRow & {
  source?: PluginSource;
  parent?: string;
  needs?: NeedRow[];
  /** The plugin's tools whose calls go to another provider. */
  standby?: string[];
  cycle?: string[];
};

export function plainRow(
  id: string,
  kind: ChildRow["kind"],
  state: string,
  pid: number | null = null,
): ProcessRow {
  return { id, kind, state, pid, provides: [], waitingFor: [], restarts: 0 };
}

/**
 * The prefix of a machine's name in `waitingFor`. No tool's name has a space, so none can match it.
 */
export const machineMark = "machine ";

/** Returns the machine that a pinned plugin is waiting for, if any. */
export function machineAwaitedBy({ waitingFor }: Pick<ChildRow, "waitingFor">): string | undefined {
  return waitingFor.find((each) => each.startsWith(machineMark))?.slice(machineMark.length);
}
