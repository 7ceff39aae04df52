// Defines a drill's faults and their syntax, `TARGET[+TARGET][@POINT[:TOOL][#N][+MSms]]`.
// `planDrill` parses them, and the drill's report formats them again.
import {
  type ApprovalRefusal,
  type Failpoint,
  type FailpointName,
  failpointNames,
  type HarnessChange,
  isModelFailpoint,
} from "../../actors/node/failpoints.ts";
import { LogosError } from "../../protocol/errors.ts";
import { onWindows } from "../os/process-id.ts";

/** `tool` and `harness` are those of the call at the failpoint. An unlisted name is a plugin's. */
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
  /** If set, the process is released at once, and the fault is injected this much later. */
  lagMs?: number;
  /**
   * Limits the fault to one session. Otherwise the first session to reach the failpoint gets it.
   */
  session?: string;
  /** The drill does not fail if no call reaches the failpoint. */
  optional?: boolean;
  /** The fault does not wait for recovery from the earlier faults. */
  overlaps?: boolean;
}

/** Sent by a process at a failpoint. The process waits there until the drill answers with `n`. */
export type FailpointHit<What = Failpoint> = What & { n: number; pid: number };

/** Every message that a process sends to a drill. */
export type DrillMessage = FailpointHit<Failpoint | ApprovalRefusal | HarnessChange>;

const maxLagMs = 60_000;
const grammar = /^([^@#:]+)(?:@([^:#+]+)(?::([\w-]+))?(?:#([1-9]\d{0,8}))?(?:\+(\d+)ms)?)?$/;

export function parseFault(action: FaultAction, text: string, plugins: string[]): Fault {
  const refuse = (why: string): never => {
    const shown = JSON.stringify(text.slice(0, 100));
    throw new LogosError("bad_usage", `Cannot ${action} ${shown}: ${why}.`);
  };
  if (action === "freeze" && onWindows()) refuse("Windows has no SIGSTOP");
  const [, targetList = "", pointName = "during-tool", tool, nth = "1", lag] =
    grammar.exec(text) ??
    refuse("write TARGET[+TARGET][@POINT[:TOOL][#N][+MSms]], as in harness@after-return:pay#2");
  const known = [...targetNames, ...plugins];
  const chosen = targetList.split("+");
  if (chosen.some((target) => !known.includes(target)))
    refuse(`the targets are ${known.join(", ")}`);
  const point =
    failpointNames.find((each) => each === pointName) ??
    refuse(`the points are ${failpointNames.join(", ")}`);
  if (isModelFailpoint(point) && (tool || chosen.includes("tool"))) refuse(`${point} has no tool`);
  if (Number(lag) > maxLagMs) refuse(`the delay is over ${maxLagMs} ms`);
  const lagMs = lag === undefined ? undefined : Number(lag);
  return { action, targets: chosen, point, tool, nth: Number(nth), lagMs };
}

/** The inverse of `parseFault`. */
export function formatFault({ targets, point, tool, nth, lagMs }: Fault): string {
  const lag = lagMs === undefined ? "" : `+${lagMs}ms`;
  return `${targets.join("+")}@${point}${tool ? `:${tool}` : ""}${nth > 1 ? `#${nth}` : ""}${lag}`;
}

/** A pause freezes and then continues every process, as a laptop's sleep does. */
export function isPause({ action, targets }: Fault): boolean {
  return action === "freeze" && targets.includes("all");
}
