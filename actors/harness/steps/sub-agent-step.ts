// The `agent` step, which runs a sub-agent as a session of its own. The answer is read from the
// sub-agent's transcript, so the parent needs no harness meanwhile. The supervisor wakes the parent
// when the sub-agent's harness ends.

import { createHash } from "node:crypto";
import type { Bus } from "../../../protocol/bus/bus.ts";
import { mintCallId, originOf, uniqueId } from "../../../protocol/call-id.ts";
import type { Caller } from "../../../protocol/calls/caller.ts";
import { outcomeUnknown } from "../../../protocol/calls/outcomes.ts";
import { type Failure, LogosError, toError } from "../../../protocol/errors.ts";
import { type Json, toJson } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import {
  subAgentDigits,
  subAgentPrefix,
  systemCalls,
  systemNodes,
} from "../../../protocol/names.ts";
import { unreceived } from "../../../store/session/calls/messages.ts";
import type { Doubt } from "../../../store/session/calls/verdicts.ts";
import type { AgentCall, ToolCall } from "../../../store/session/entries.ts";
import { SessionFollower } from "../../../store/session/follow.ts";
import { loadSession } from "../../../store/session/load.ts";
import { needsProcess } from "../../../store/session/phase.ts";
import { profileIn } from "../../../store/session/profile.ts";
import type { SessionState } from "../../../store/session/state.ts";
import { createSubAgent } from "../../../store/session/tree.ts";
import { noUsage } from "../../../store/session/usage.ts";
import type { Entry, Transcript } from "../../../store/stream/transcript.ts";
import { assertNoReferences, isGeneratedId } from "../../chart/xstate-adapter.ts";
import { type AgentInput, type AgentOutput, stepOf } from "../agent/steps.ts";
import { SessionCaller } from "../session-caller.ts";
import type { SessionBatch, SessionWriter } from "../session-writer.ts";
import type { ActiveAgent } from "../team/active-agent.ts";
import { assertTokensLeft, budgetOf, type SessionLimits } from "./model/budget.ts";
import {
  checkInput,
  type StepAttempt,
  type StepRequest,
  type StepResult,
  type StepRunner,
} from "./step-runner.ts";

interface SubAgentStepDeps {
  writer: SessionWriter;
  bus: Bus;
  caller: Caller;
  transcript: Transcript;
  limits: SessionLimits;
  activeAgent: ActiveAgent;
  /** The names of the sub-agents that this session's chart may start. */
  agents: string[];
  /** Gives the chart the events that a sub-agent has sent it. */
  collect(call: string): Promise<void>;
  /** Called in the commit that records that an abandoned sub-agent has stopped, if it had an answer. */
  onStopped(call: string, outcome: Outcome, batch: SessionBatch): void;
}

const maxDepth = 8;
const maxRunning = 256;

export class SubAgentStep implements StepRunner<Entry<AgentCall>> {
  readonly #deps: SubAgentStepDeps;
  readonly #creating = new Set<Promise<unknown>>();
  /** For each sub-agent that is being stopped, whether its cancel was forced. */
  readonly #stopping = new Map<string, boolean>();

  constructor(deps: SubAgentStepDeps) {
    this.#deps = deps;
  }

  open(step: StepRequest, batch: SessionBatch): Entry<AgentCall> {
    const { writer, limits, agents } = this.#deps;
    const { parent } = writer.state;
    const { agent, ...spec } = specOf(step);
    if (agent !== undefined && !agents.includes(agent)) {
      const known = agents.join(", ") || "none";
      throw new LogosError(
        "agent_failed",
        `There is no agent "${agent}". Its "agents" has ${known}.`,
      );
    }
    const error = this.#limitReached();
    if (error) throw toError(error);
    assertTokensLeft(writer.state, limits);
    const actor = isGeneratedId(step.id) ? undefined : step.id;
    return this.#add(
      {
        ...spec,
        actor,
        agent: agent === undefined ? undefined : [...(parent?.agent ?? []), agent],
      },
      batch,
    );
  }

  /** Answers a call to `ask_NAME`. The same step then waits for that agent, as an `agent` step would. */
  askFor(
    { call, name, asked, subAgent, grant }: ToolCall & { subAgent: string },
    args: Json,
  ): StepResult {
    const { prompt } = args as { prompt?: Json };
    const isText = typeof prompt === "string" && prompt.trim() !== "";
    const error: Failure | undefined = isText
      ? this.#limitReached()
      : { code: "invalid_arguments", message: `${name} takes { "prompt": "…" }.` };
    if (error) return { entries: [{ type: "tool.result", call, error }], error };
    return {
      entries: [{ type: "tool.result", call, result: `Asked "${subAgent}".`, delegated: true }],
      next: (batch) =>
        this.#add(
          { prompt: prompt as string, named: subAgent, actor: subAgent, asked },
          batch,
          grant?.agent,
        ),
    };
  }

  #limitReached(): Failure | undefined {
    const { parent, calls } = this.#deps.writer.state;
    if ((parent?.depth ?? 0) < maxDepth && calls.subAgents.length < maxRunning) return undefined;
    const limit = `${maxDepth} deep, and ${maxRunning} at once for one session`;
    return { code: "agent_failed", message: `Sub-agents are limited to ${limit}.` };
  }

  #add(
    spec: Omit<AgentCall, "type" | "call" | "session">,
    batch: SessionBatch,
    askedBy?: string,
  ): Entry<AgentCall> {
    const call = batch.nextCallId();
    const suffix = createHash("sha256").update(call).digest("hex").slice(0, subAgentDigits);
    const session = `${subAgentPrefix(this.#deps.writer.state.stream.name)}.${suffix}`;
    // The profile is fixed now, since another agent may be active by the time that the sub-agent is created.
    const profile = profileIn(this.#deps.activeAgent.as(askedBy).profileOfSubAgent(spec.named));
    const hasProfile = Object.keys(profile).length > 0;
    return batch.add({
      type: "agent.call",
      call,
      session,
      ...spec,
      ...(hasProfile && { profile }),
    });
  }

  async run(
    entry: Entry<AgentCall>,
    { cancelToken: { signal } }: StepAttempt,
  ): Promise<StepResult> {
    const { writer, bus, caller, transcript, limits, collect } = this.#deps;
    const { call, session } = entry;
    if (writer.state.isCallOfOriginal(call))
      return resultOf(entry, await loadSession(transcript, session));
    const created = createSubAgent(transcript, entry, {
      session: writer.state.stream.name,
      depth: (writer.state.parent?.depth ?? 0) + 1,
      tokens: budgetOf(writer.state, limits)?.left,
      ...doubtsOf(writer.state),
    });
    this.#creating.add(created);
    await created.finally(() => this.#creating.delete(created));

    const child = await loadSession(transcript, session);
    const follower = new SessionFollower(bus, session);
    try {
      for (let isFirst = true; isFirst || (await follower.next(signal)); isFirst = false) {
        await child.replay(transcript);
        if (child.parent?.call !== call) return idTaken(entry);
        if (unreceived(child, writer.state, call).length > 0) await collect(call);
        if (child.turnOf(call)?.ended) break;
        // If this request is lost, the supervisor finds the sub-agent when this harness ends.
        if (isFirst && needsProcess(child) && !signal.aborted) {
          const wake = { session, resumes: true };
          caller.ask(systemNodes.supervisor, systemCalls.wake, wake, { signal }).catch(() => {});
        }
      }
    } finally {
      follower.close();
    }
    return {
      ...resultOf(entry, child),
      prepare: (batch) => this.#noteUnreceived(call, child, batch),
    };
  }

  abandon({ call, session }: Entry<AgentCall>, batch: SessionBatch): Failure {
    const message = `Sub-agent "${session}" was cancelled. Its log shows what it had done by then.`;
    const error = { code: "cancelled", message } as const;
    const abandoned = !this.#deps.writer.state.isCallBeforeFork(call) || undefined;
    batch.add({ type: "agent.result", call, error, abandoned });
    return error;
  }

  /** Cancels each abandoned sub-agent, including those that an earlier harness abandoned. */
  stopAbandoned(): void {
    const { writer } = this.#deps;
    const { abandonedSubAgents, lastForcedAt } = writer.state.calls;
    for (const [call, session] of abandonedSubAgents) {
      const [force, wasForced] = [originOf(call).seq < lastForcedAt, this.#stopping.get(call)];
      if (force === wasForced) continue;
      this.#stopping.set(call, force);
      // If a cancel is already waiting for the sub-agent's cleanup, a forced one ends that wait.
      const stopped =
        wasForced === undefined
          ? this.#stop(call, session, force)
          : this.#cancel(call, session, force);
      stopped.catch((error) => writer.break(error));
    }
  }

  async #stop(call: string, session: string, force: boolean): Promise<void> {
    const { writer, onStopped } = this.#deps;
    const child = await this.#cancel(call, session, force);
    const isOwn = this.#isOwn(call, child);
    const usage = isOwn ? child.usage : noUsage();
    await writer.commit((batch) => {
      this.#noteUnreceived(call, child, batch);
      batch.add({ type: "agent.stopped", call, usage, ...(isOwn && doubtsOf(child)) });
      if (isOwn && child.turnOf(call)?.ended) onStopped(call, outcomeOf(child, call), batch);
    });
    this.#stopping.delete(call);
  }

  /** Cancels a sub-agent's turn, and returns its state once it has stopped. */
  async #cancel(call: string, session: string, force: boolean): Promise<SessionState> {
    const { bus, caller, transcript } = this.#deps;
    await Promise.allSettled(this.#creating);
    const child = await loadSession(transcript, session);
    const hasStopped = child.turnOf(call)?.ended && !needsProcess(child);
    if (hasStopped || !this.#isOwn(call, child)) return child;
    const args = { op: "cancel", request: call, force } as const;
    const outcome = await new SessionCaller(bus, caller).call(
      session,
      mintCallId(uniqueId(), 1),
      args,
    );
    if ("error" in outcome) {
      const { code, message } = outcome.error;
      throw new LogosError(code, `Cannot stop "${session}": ${message}`);
    }
    return child.replay(transcript);
  }

  /** An imported copy of a session lists its original's sub-agents, and must not stop them. */
  #isOwn(call: string, { parent }: SessionState): boolean {
    return parent?.call === call && parent.session === this.#deps.writer.state.stream.name;
  }

  /** Records the events, in either direction, that came too late to be taken. */
  #noteUnreceived(call: string, child: SessionState, batch: SessionBatch): void {
    const { state } = this.#deps.writer;
    const name = child.parent?.actor ?? child.stream.name;
    const note = (event: string, to: string, reason: string): unknown =>
      batch.add({ type: "event.ignored", event, to, reason });
    for (const event of unreceived(state, child, call)) note(event, name, "it had ended by then");
    for (const event of unreceived(child, state, call))
      note(event, "", `the chart had stopped waiting for "${name}"`);
  }
}

/**
 * Returns the sub-agent's answer. A copy of a session may find none, because the sub-agent belongs
 * to the original. The copy neither waits for it nor starts it again, which would repeat its calls.
 */
function resultOf({ call, session }: AgentCall, child: SessionState): StepResult {
  const turn = child.turnOf(call);
  if (!turn?.ended) {
    const why = `Sub-agent "${session}" belongs to the session that this one is a copy of.`;
    const error = outcomeUnknown(why);
    return { entries: [{ type: "agent.result", call, error }], error };
  }
  const outcome = outcomeOf(child, call);
  return {
    entries: [{ type: "agent.result", call, usage: child.usage, ...doubtsOf(child), ...outcome }],
    ...outcome,
  };
}

/** A call whose outcome is unknown must not be repeated by another agent of the same conversation either. */
function doubtsOf({ calls: { unknown } }: SessionState): { doubts?: Doubt[] } {
  return unknown.doubts.length > 0 ? { doubts: unknown.doubts } : {};
}

/** A sub-agent that was given an input gives its machine's output, and any other gives its reply too. */
function outcomeOf(child: SessionState, call: string): Outcome {
  const { stream, parent, chart } = child;
  const { text = "", output, error } = child.turnOf(call) ?? {};
  const name = `Sub-agent "${stream.name}"${parent?.actor ? ` (${parent.actor})` : ""}`;
  if (error) return { error: { code: error.code, message: `${name}: ${error.message}` } };
  if (parent?.input === undefined) {
    const result: AgentOutput = {
      session: stream.name,
      text,
      ...(output !== undefined && { output }),
    };
    return { result: result as Json };
  }
  if (chart?.snapshot.status === "done") return { result: output ?? null };
  const message = `${name} became idle without reaching a final state, so it has no output.`;
  return { error: { code: "agent_failed", message } };
}

/** Checks a step's input. A named sub-agent has no prompt of its own, so its input stands for one. */
function specOf({ logic, input: given }: StepRequest): AgentInput & { input?: Json } {
  const { name } = stepOf(logic) as { name?: string };
  const what = "The input of an agent step";
  if (name !== undefined) {
    const input = toJson(given === undefined ? {} : given, what);
    assertNoReferences(input, what);
    return { agent: name, input, prompt: JSON.stringify(input) };
  }
  const spec = checkInput<AgentInput>("agent", given, {
    prompt: "text",
    "agent?": "string",
    "model?": "string",
    "system?": "string",
    "tools?": "string[]",
  });
  return toJson(spec, what) as AgentInput & Json;
}

/** Fails the step, because an unrelated session has the sub-agent's id and would never answer. */
function idTaken({ call, session }: AgentCall): StepResult {
  const message = `The sub-agent was not started, because another session has its id, "${session}".`;
  const error = { code: "agent_failed", message } as const;
  return { entries: [{ type: "agent.result", call, error }], error };
}
