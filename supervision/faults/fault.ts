// Defines a drill's faults and their syntax, `TARGET[+TARGET][@POINT[:TOOL][#N][.K][+MSms]]`.
// `planDrill` parses them, and the drill's report formats them again.
import {
  type ApprovalRefusal,
  type Failpoint,
  type FailpointName,
  failpointNames,
  type HarnessChange,
  isToolFailpoint,
  type ReconcileReport,
} from "../../actors/node/failpoints.ts";
import { LogosError } from "../../protocol/errors.ts";
import { onWindows } from "../os/process-id.ts";

/** `tool` and `harness` are those of the call at the failpoint. An unreported name is a plugin's. */
export const targetNames = [
  "tool",
  "harness",
  "model",
  "router",
  "observer",
  "supervisor",
  "spare",
  "all",
] as const;

export type FaultAction = "kill" | "freeze";

export interface Fault {
  action: FaultAction;
  targets: string[];
  point: FailpointName;
  tool?: string;
  /** Which of a session's calls to reach the failpoint triggers the fault, counting from 1. */
  nth: number;
  /** At `inside-tool`, which of the run's writes and waits, counting from 1. */
  inside?: number;
  /** If set, the process is released at once, and the fault is injected this much later. */
  lagMs?: number;
  /**
   * Limits the fault to one session. Otherwise the first session to reach the failpoint gets it.
   */
  session?: string;
  /** The drill does not fail if no call reaches the failpoint. */
  optional?: boolean;
  /** The fault is not even listed as skipped, since most drills never come to its failpoint. */
  unreported?: boolean;
  /** The fault is one of the drill's steps. If it is `immediate`, it waits for no failpoint. */
  step?: "armed" | "immediate";
  /** The fault does not wait for recovery from the earlier faults. */
  overlaps?: boolean;
}

/** Sent by a process at a failpoint. The process waits there until the drill answers with `n`. */
export type FailpointHit<What = Failpoint> = What & { n: number; pid: number };

/**
 * The drill's answer to a hit. With `pause`, the tool that is about to run must create `file` at its
 * `inside`th write or wait, and block until that file has gone.
 */
export type Release = { n: number; pause?: { inside: number; file: string } };

/** Every message that a process sends to a drill. */
export type DrillMessage = FailpointHit<
  Failpoint | ApprovalRefusal | HarnessChange | ReconcileReport
>;

const maxLagMs = 60_000;
const grammar =
  /^([^@#:]+)(?:@([^:#+.]+)(?::([\w-]+))?(?:#([1-9]\d{0,8}))?(?:\.([1-9]\d{0,8}))?(?:\+(\d+)ms)?)?$/;

export function parseFault(action: FaultAction, text: string, plugins: string[]): Fault {
  const refuse = (why: string): never => {
    const shown = JSON.stringify(text.slice(0, 100));
    throw new LogosError("bad_usage", `Cannot ${action} ${shown}: ${why}.`);
  };
  if (action === "freeze" && onWindows()) refuse("Windows has no SIGSTOP");
  const [, targetList = "", pointName = "during-tool", tool, nth = "1", within, lag] =
    grammar.exec(text) ??
    refuse("write TARGET[+TARGET][@POINT[:TOOL][#N][.K][+MSms]], as in harness@after-return:pay#2");
  const known = [...targetNames, ...plugins];
  const chosen = targetList.split("+");
  if (chosen.some((target) => !known.includes(target)))
    refuse(`the targets are ${known.join(", ")}`);
  const point =
    failpointNames.find((each) => each === pointName) ??
    refuse(`the points are ${failpointNames.join(", ")}`);
  const hasPlugin = isToolFailpoint(point) || /swap|migration/.test(point);
  if ((tool && !isToolFailpoint(point)) || (chosen.includes("tool") && !hasPlugin))
    refuse(`${point} has no tool`);
  if (point === "during-swap" && chosen.includes("harness")) refuse(`${point} has no session`);
  if (within && point !== "inside-tool") refuse("only inside-tool takes .K");
  if (Number(lag) > maxLagMs) refuse(`the delay is over ${maxLagMs} ms`);
  const lagMs = lag === undefined ? undefined : Number(lag);
  const inside = point === "inside-tool" ? Number(within ?? 1) : undefined;
  return { action, targets: chosen, point, tool, nth: Number(nth), inside, lagMs };
}

/** The inverse of `parseFault`. */
export function formatFault({ targets, point, tool, nth, inside, lagMs, step }: Fault): string {
  if (step === "immediate") return targets.join("+");
  const call = `${tool ? `:${tool}` : ""}${nth > 1 ? `#${nth}` : ""}${inside ? `.${inside}` : ""}`;
  return `${targets.join("+")}@${point}${call}${lagMs === undefined ? "" : `+${lagMs}ms`}`;
}

/** Returns the drilled session that this one is, or is a sub-agent of. */
export function rootOf(session: string): string {
  return session.replace(/\..*/s, "");
}

/** A pause freezes and then continues every process, as a laptop's sleep does. */
export function isPause({ action, targets }: Fault): boolean {
  return action === "freeze" && targets.includes("all");
}
