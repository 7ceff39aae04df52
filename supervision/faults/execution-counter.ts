// Counts how often each tool or model call runs during a drill, and charges each repeat to a fault.
// `FaultInjector` reports the runs as it releases them, so the count does not depend on Logos's own
// records.
import type { Effect } from "../../protocol/messages.ts";
import type { FailpointHit, Fault } from "./fault.ts";
import type { Recovery } from "./recovery.ts";

/** A fault that was injected, and what it cost. */
export interface Injection extends Recovery {
  fault: Fault;
  /** The call that was at the failpoint. */
  call: string;
  tool?: string;
  session?: string;
  /** The ids of the nodes that were killed or frozen. */
  struck: string[];
  pids: number[];
  at: number;
  wasted: number;
  lost: number;
  redone: number;
}

/** `isNotFound` is set once the tool's `reconcile` has said that this run did not take place. */
type Run = { pid: number; at: number; answered?: true; hasResult?: true; isNotFound?: true };

export class ExecutionCounter {
  readonly injections: Injection[] = [];
  readonly violations: string[] = [];
  /** The tools that have run, in Node plugins. */
  readonly tools = new Set<string>();
  readonly #runs = new Map<string, Run>();
  readonly #effectOf: (tool: string) => Effect | undefined;

  constructor(effectOf: (tool: string) => Effect | undefined) {
    this.#effectOf = effectOf;
  }

  recordHit({ point, call, hasResult }: FailpointHit): void {
    const run = this.#runs.get(call);
    if (run && point === "before-reply") run.answered = true;
    if (run && hasResult) run.hasResult = true;
  }

  /** Allows the call one more run, unless its last was seen to return a result. */
  recordNotFound(call: string): void {
    const run = this.#runs.get(call);
    if (run) run.isNotFound = true;
  }

  recordRelease({ point, call, pid, tool, session }: FailpointHit): void {
    if (point !== "before-tool" && point !== "before-model") return;
    const earlier = this.#runs.get(call);
    if (earlier) this.#charge(tool ? "redone" : "wasted", call, earlier.at, Date.now());
    this.#runs.set(call, { pid, at: Date.now() });
    if (tool) this.tools.add(tool);
    if (!earlier || !tool || (earlier.isNotFound && !earlier.hasResult)) return;
    const effect = this.#effectOf(tool);
    if (effect === "outward" || (effect !== "read" && earlier.answered)) {
      const when = earlier.isNotFound
        ? ", since its reconcile did not find a run that had returned its result"
        : earlier.answered
          ? ", after it had been answered"
          : "";
      this.violations.push(`A call to ${tool} (${effect}) in session ${session} ran again${when}.`);
    }
  }

  recordLoss(call: string, from: number, to: number): void {
    this.#charge("lost", call, from, to);
  }

  /**
   * Charges a cost to a fault from which the system had not recovered during the call. It prefers a
   * fault that hit the process running the call, and then one injected at a nested call.
   */
  #charge(cost: "wasted" | "lost" | "redone", call: string, from: number, to: number): void {
    const { pid = 0 } = this.#runs.get(call) ?? {};
    const during = this.injections.filter(
      ({ at, restoreMs = Number.POSITIVE_INFINITY }) => at <= to && at + restoreMs >= from,
    );
    const injection =
      during.findLast(({ pids }) => pids.includes(pid)) ??
      during.find((each) => each.call.startsWith(`${call}/`)) ??
      during.at(-1);
    if (injection) injection[cost] += 1;
  }
}
