// Turns a chart's macrosteps into a session's entries, for the `Interpreter`. It keeps the recorded chart
// and the session's open calls in step: a call is opened when the chart starts its actor, and is given a
// result as soon as the chart stops waiting for it.

import { isDeepStrictEqual } from "node:util";
import type { Outcome } from "../../../protocol/messages.ts";
import type { Outline } from "../../../store/chart/outline.ts";
import { diff } from "../../../store/chart/patch.ts";
import {
  abortEventType,
  actorsIn,
  builtInVersion,
  type ChartEvent,
  type PersistedRootChart,
} from "../../../store/chart/persisted-chart.ts";
import type { OpenCall } from "../../../store/session/calls/calls.ts";
import type { StepEntry } from "../../../store/session/entries.ts";
import type { SessionState } from "../../../store/session/state.ts";
import { statesAt } from "../../chart/compile.ts";
import type { Requests } from "../../chart/delivery.ts";
import { runActions } from "../../chart/effects.ts";
import type { Macrostep, StartedActor } from "../../chart/macrostep.ts";
import { describeTransition } from "../../chart/outline.ts";
import { assertNoReferences, parentSession } from "../../chart/xstate-adapter.ts";
import type { CompiledAgent } from "../agent/compile.ts";
import { type StepDefinition, stepOf } from "../agent/steps.ts";
import type { SessionBatch } from "../session-writer.ts";
import type { StepRunner } from "../steps/step-runner.ts";
import type { ActiveAgent } from "../team/active-agent.ts";
import { agentTagPrefix } from "../team/named-agents.ts";

/** One runner for each type of entry that opens a call. */
export type StepRunners = Record<OpenCall["type"], StepRunner>;

export interface ChartRecorderDeps {
  agent: CompiledAgent;
  state: SessionState;
  activeAgent: ActiveAgent;
  runners: StepRunners;
  /** Adds an event for the other end of an `agent` call. Returns false if it no longer listens. */
  sendMessage(call: string, event: ChartEvent, batch: SessionBatch): boolean;
  onOpen(call: OpenCall, batch: SessionBatch): void;
  /** Called for each call that the chart has stopped waiting for, with the result that it was given. */
  onAbandon(call: string, outcome: Outcome, batch: SessionBatch): void;
}

/** The entry that opens each step in `steps`. A chart's own promise actors use `actor.call`. */
const openingEntryTypes: Record<StepDefinition["kind"], OpenCall["type"]> = {
  model: "model.request",
  tool: "tool.call",
  agent: "agent.call",
  undo: "undo.call",
};

/** The most transitions that one `step` entry lists. */
const maxTaken = 100;

function takenFieldsOf(all: Requests["taken"]): Pick<StepEntry, "taken" | "takenMore"> {
  const taken = all.slice(0, maxTaken).map(({ definition, isRaised, path }) => ({
    ...describeTransition(definition),
    ...(isRaised && { raised: true as const }),
    ...(path.length > 0 && { actor: path, machine: definition.source.machine.id }),
  }));
  return all.length > maxTaken ? { taken, takenMore: all.length - maxTaken } : { taken };
}

export class ChartRecorder {
  readonly #deps: ChartRecorderDeps;
  /** The machine's outline, if the transcript lacks it. The next `step` entry records it. */
  #unrecordedOutline: Outline | undefined;

  constructor(deps: ChartRecorderDeps) {
    const { outline } = deps.agent;
    this.#deps = deps;
    if (!isDeepStrictEqual(outline, deps.state.outline)) this.#unrecordedOutline = outline;
  }

  /** Adds all that a macrostep has asked for, and then its chart. If this throws, the turn must fail. */
  recordMacrostep(macrostep: Macrostep, event: string, batch: SessionBatch): void {
    const { chart, requests } = macrostep;
    // Old calls are closed first, because a model call needs every earlier call to have a result.
    this.abandonCallsNotIn(chart, batch);
    this.#recordActiveAgent(chart, batch);
    for (const { event, from } of requests.emitted)
      batch.add(
        isReply({ event, from })
          ? { type: "reply", text: `${event.text}` }
          : { type: "emitted", event, from },
      );
    if (requests.actions.length > 0) batch.afterCommit(() => runActions(requests.actions));
    for (const name of requests.savepoints)
      chart.savepoints = { ...chart.savepoints, [name]: this.#deps.state.position };
    this.#openCalls(macrostep, batch);
    this.#recordMessages(requests, batch);
    for (const ignored of requests.ignored) batch.add({ type: "event.ignored", ...ignored });
    this.recordChart(macrostep.toPersisted(), event, batch, requests.taken);
  }

  /** Adds the `step` entry, whose patch turns the recorded chart into `chart`. */
  recordChart(
    chart: PersistedRootChart | null,
    event: string,
    batch: SessionBatch,
    taken: Requests["taken"] = [],
  ): void {
    const before = this.#deps.state.chart;
    this.abandonCallsNotIn(chart, batch);
    this.#recordActiveAgent(chart, batch);
    const value = chart?.snapshot.value;
    // Changes of state are shown to readers, except the built-in loop's, which its calls already show.
    const isUsers = this.#deps.agent.version !== builtInVersion;
    const isShown = isUsers && JSON.stringify(before?.snapshot.value) !== JSON.stringify(value);
    batch.add({
      type: "step",
      event,
      state: isShown ? value : undefined,
      patch: diff(before, chart),
      outline: this.#unrecordedOutline,
      ...(isUsers && takenFieldsOf(taken)),
    });
    this.#unrecordedOutline = undefined;
  }

  /** Gives a result to each open call that `chart` does not wait for. */
  abandonCallsNotIn(chart: PersistedRootChart | null, batch: SessionBatch): void {
    const { state, runners, onAbandon } = this.#deps;
    const { open } = state.calls;
    if (open.size === 0) return;
    const awaited = new Set(actorsIn(chart).map(({ actor }) => actor.call));
    for (const call of [...open.values()]) {
      if (awaited.has(call.call)) continue;
      onAbandon(call.call, { error: runners[call.type].abandon(call, batch) }, batch);
    }
  }

  /** The active agent is the one that the chart's innermost `agent:` tag names, or else the session's first. */
  #recordActiveAgent(chart: PersistedRootChart | null, batch: SessionBatch): void {
    const { agent, activeAgent, state } = this.#deps;
    const { first } = activeAgent;
    if (first === undefined) return;
    const states =
      chart && activeAgent.runsOwnChart ? statesAt(agent.machine.root, chart.snapshot.value) : [];
    const tag = states
      .flatMap(({ tags }) => tags)
      .findLast((each) => each.startsWith(agentTagPrefix));
    const to = tag?.slice(agentTagPrefix.length) ?? first;
    if (state.agent === undefined) batch.add({ type: "handoff", to: first });
    if (state.agent !== to) batch.add({ type: "handoff", from: state.agent, to });
  }

  #openCalls({ started, chart }: Macrostep, batch: SessionBatch): void {
    const { runners, onOpen } = this.#deps;
    const isModel = ({ logic }: StartedActor): number => Number(stepOf(logic)?.kind === "model");
    // Model steps open last. Each closes the tool calls that were asked for and are not yet open.
    started.sort((a, b) => isModel(a) - isModel(b));
    for (const { id, actor, logic, input, wrapper } of started) {
      const kind = stepOf(logic)?.kind;
      const runner = runners[kind ? openingEntryTypes[kind] : "actor.call"];
      const call = runner.open({ id, logic, src: actor.src, input, chart }, batch);
      actor.call = call.call;
      if (wrapper) wrapper.callsAt = [...(wrapper.callsAt ?? []), call.seq];
      onOpen(call, batch);
    }
  }

  #recordMessages(requests: Requests, batch: SessionBatch): void {
    const { state, sendMessage } = this.#deps;
    for (const { to, event } of requests.messages) {
      assertNoReferences(event, `The event "${event.type}", which is for another session,`);
      const call = to ? to.record.call : state.parent?.call;
      const ignore = (reason: string): void => requests.ignore(event, to ?? parentSession, reason);
      // The other chart would take a relayed abort for its own, though none of its steps was stopped.
      if (event.type === abortEventType) ignore("only Logos sends that event to a session");
      else if (!call || !sendMessage(call, event, batch))
        ignore("that session no longer listens to this one");
    }
  }
}

/** As in XState, what a nested machine emits is its own, so only the chart itself replies. */
export function isReply({ event, from }: Requests["emitted"][number]): boolean {
  return event.type === "reply" && from === undefined;
}
