// A chart that takes `logos.abort` handles a cancel or a failure itself, in place of being put back in
// its last idle state. The `Interpreter` first stops every step. Once the sub-agents have stopped too, it
// sends the event, and the turn goes on until the chart is idle or its deadline has passed.
import type { AnyStateMachine } from "xstate";
import type { Failure } from "../../../protocol/errors.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import {
  type AbortedStep,
  abortEventType,
  type ChartEvent,
  type Cleanup,
  nextTimer,
  type PersistedChart,
  type PersistedRootChart,
} from "../../../store/chart/persisted-chart.ts";
import type { SessionState } from "../../../store/session/state.ts";
import { type ActorNode, isMachineNode } from "../../chart/actor-tree.ts";
import type { CompiledChart } from "../../chart/compile.ts";
import { asSeenByChart } from "../../chart/errors.ts";
import { descriptorsIn, Macrostep } from "../../chart/macrostep.ts";
import { traitsOf } from "../../chart/traits.ts";
import { hasRunningStep } from "./idle-state.ts";

const maxOutputBytes = 4 * 1024 * 1024;
/** A harness that starts this long after it was due was held up, and not merely slow to start. */
const lateMs = 10_000;

const neverBegun: Failure = { code: "cancelled", message: "The step was stopped before it began." };

/** Only a transition that names the event counts, since a wildcard has not asked for it. */
export function handlesAbort(machine: AnyStateMachine, chart: PersistedChart): boolean {
  return descriptorsIn(machine, chart).includes(abortEventType);
}

/**
 * Returns the chart with no step running, and with a `cleanup` that lists what became of each. A machine
 * that was waiting for a step is stopped too. No transition is taken. `outcomes` are by call.
 */
export function withStepsStopped(
  compiled: CompiledChart,
  from: PersistedRootChart,
  cause: Pick<Cleanup, "reason" | "error">,
  outcomes: Map<string, Outcome>,
): PersistedRootChart {
  const macrostep = new Macrostep(compiled, from);
  const { tree, chart } = macrostep;
  const isAtWork = (node: ActorNode): boolean =>
    isMachineNode(node)
      ? hasRunningStep(node.chart) || !!traitsOf(node.machine).wrapper
      : node.record.call !== undefined;
  const stepsIn = (node: ActorNode): AbortedStep[] => {
    const { id, record } = node;
    if (!isMachineNode(node))
      return [
        abortedStep(id, outcomes.get(record.call ?? "") ?? { error: neverBegun }, record.call),
      ];
    const ended = traitsOf(node.machine).endedSteps?.(node.chart.snapshot.context, id) ?? [];
    return [...ended, ...tree.childrenOf(node).filter(isAtWork).flatMap(stepsIn)];
  };
  const running = tree.childrenOf(macrostep.root).filter(isAtWork);
  chart.cleanup = { ...cause, steps: withinLimit(running.flatMap(stepsIn)) };
  // The outcomes stay queued, so the chart is sent none of them.
  for (const { id } of running) macrostep.completeActor({ path: [], id }, { error: cause.error });
  return macrostep.toPersisted();
}

/** Returns the chart with the outcome that a sub-agent turned out to have, once it had stopped. */
export function withOutcome(
  chart: PersistedRootChart,
  call: string,
  outcome: Outcome,
): PersistedRootChart {
  const { cleanup } = chart;
  if (!cleanup?.steps) return chart;
  const steps = cleanup.steps.map((step) =>
    step.call === call ? abortedStep(step.id, outcome, call) : step,
  );
  return { ...chart, cleanup: { ...cleanup, steps: withinLimit(steps) } };
}

export function abortEventOf({ reason, error, steps = [] }: Cleanup): ChartEvent {
  return { type: abortEventType, reason, error, steps: steps.map(({ call: _, ...step }) => step) };
}

/**
 * Whether a harness that is starting finds a cleanup whose work has been held up. The cleanup then gets
 * a new deadline, since an outage must not leave a rollback half done.
 */
export function wasDelayedByOutage({ chart, calls }: SessionState): boolean {
  const until = chart?.cleanup?.until;
  if (until === undefined) return false;
  if (calls.hasRunningCall) return true;
  // A chart that waits for a sub-agent has no harness, so one is started at its deadline in any case.
  if (calls.subAgents.length > 0 && until < Date.now() - lateMs) return true;
  return until < Date.now() && (nextTimer(chart)?.at ?? Infinity) < until;
}

/** The turn keeps the code of its first error, and says what cut its cleanup short. */
export function unfinishedCleanup({ error }: Cleanup, why: string): Failure {
  return { code: error.code, message: `${error.message} Its cleanup did not finish: ${why}` };
}

function abortedStep(id: string, outcome: Outcome, call: string | undefined): AbortedStep {
  return "error" in outcome
    ? { id, call, error: asSeenByChart(outcome.error) }
    : { id, call, output: outcome.result };
}

/** Leaves out the large outputs if all are too large together, since the cleanup could not be recorded. */
function withinLimit(steps: AbortedStep[]): AbortedStep[] {
  const bytesOf = (step: AbortedStep): number =>
    "output" in step ? Buffer.byteLength(JSON.stringify(step.output)) : 0;
  if (steps.reduce((sum, step) => sum + bytesOf(step), 0) <= maxOutputBytes) return steps;
  return steps.map((step) =>
    bytesOf(step) > maxOutputBytes / steps.length ? { ...step, output: null, omitted: true } : step,
  );
}
