import {
  type ApprovalRefusal,
  type Failpoint,
  type FailpointName,
  failpointNames,
  isModelFailpoint,
} from "../../actors/node/failpoints.ts";
import { LogosError } from "../../protocol/errors.ts";
import { onWindows } from "../os/process-id.ts";

/** `tool` and `harness` are those of the call at the point. Any other word names a plugin. */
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
  /** Which of a session's calls to reach the point, from 1. */
  nth: number;
  /** The process at the point is let go, and the strike comes this much later. */
  lagMs?: number;
  /** It is for this session alone. Otherwise it is for the first to get there. */
  session?: string;
  /** It is no violation if no call gets there. */
  optional?: boolean;
  /** It does not wait for the faults before it to be mended. */
  overlaps?: boolean;
}

/** A process at a point. It waits there until it is answered with `n`. */
export type FailpointHit<What = Failpoint> = What & { n: number; pid: number };

/** All that a process tells a drill. */
export type DrillMessage = FailpointHit<Failpoint | ApprovalRefusal>;

const maxLagMs = 60_000;
const grammar = /^([^@#:]+)(?:@([^:#+]+)(?::([\w-]+))?(?:#([1-9]\d{0,8}))?(?:\+(\d+)ms)?)?$/;

export function parseFault(action: FaultAction, text: string, plugins: string[]): Fault {
  const refuse = (why: string): never => {
    const shown = JSON.stringify(text.slice(0, 100));
    throw new LogosError("bad_usage", `Cannot ${action} ${shown}: ${why}.`);
  };
  if (action === "freeze" && onWindows()) refuse("Windows has no SIGSTOP");
  const [, who = "", where = "during-tool", tool, nth = "1", lag] =
    grammar.exec(text) ??
    refuse("write TARGET[+TARGET][@POINT[:TOOL][#N][+MSms]], as in harness@after-return:pay#2");
  const known = [...targetNames, ...plugins];
  const chosen = who.split("+");
  if (chosen.some((target) => !known.includes(target)))
    refuse(`the targets are ${known.join(", ")}`);
  const point =
    failpointNames.find((each) => each === where) ??
    refuse(`the points are ${failpointNames.join(", ")}`);
  if (isModelFailpoint(point) && (tool || chosen.includes("tool"))) refuse(`${point} has no tool`);
  if (Number(lag) > maxLagMs) refuse(`the delay is over ${maxLagMs} ms`);
  const lagMs = lag === undefined ? undefined : Number(lag);
  return { action, targets: chosen, point, tool, nth: Number(nth), lagMs };
}

/** What `parseFault` reads. */
export function formatFault({ targets, point, tool, nth, lagMs }: Fault): string {
  const lag = lagMs === undefined ? "" : `+${lagMs}ms`;
  return `${targets.join("+")}@${point}${tool ? `:${tool}` : ""}${nth > 1 ? `#${nth}` : ""}${lag}`;
}

/** All of it stopped and later continued, as by a laptop's lid. Nothing is meant to be replaced. */
export function isPause({ action, targets }: Fault): boolean {
  return action === "freeze" && targets.includes("all");
}
