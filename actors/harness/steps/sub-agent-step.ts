import { createHash } from "node:crypto";
import { Pulse } from "../../../protocol/async/change-signal.ts";
import type { Bus } from "../../../protocol/bus/bus.ts";
import { watchSession } from "../../../protocol/bus/session-watch.ts";
import { mintCallId, uniqueId } from "../../../protocol/call-id.ts";
import { type Caller, outcomeUnknown } from "../../../protocol/calls/caller.ts";
import { LogosError } from "../../../protocol/errors.ts";
import { type Json, toJson } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";
import {
  subAgentDigits,
  subAgentPrefix,
  systemCalls,
  systemNodes,
} from "../../../protocol/names.ts";
import { type AgentCall, noUsage } from "../../../store/session/entries.ts";
import { emptySession, loadSession } from "../../../store/session/load.ts";
import type { SessionFold } from "../../../store/session/state.ts";
import { createSubAgent } from "../../../store/session/tree.ts";
import type { Entry, Transcript } from "../../../store/stream/transcript.ts";
import type { AgentInput, AgentOutput } from "../agent/steps.ts";
import { callSession } from "../requests.ts";
import type { Batch, SessionLog } from "../session-writer.ts";
import { budgetOf, expectTokensLeft, type Limits } from "./budget.ts";
import {
  type Attempt,
  checkInput,
  type Opening,
  type Settlement,
  type StepRunner,
} from "./step-runner.ts";

interface Host {
  log: SessionLog;
  bus: Bus;
  caller: Caller;
  transcript: Transcript;
  limits: Limits;
  /** The names that this session's chart may ask for. */
  agents: string[];
}

const maxDepth = 8;
const maxRunning = 256;

/**
 * Runs a sub-agent as a session of its own. Its answer is read from its transcript, so the parent
 * needs no process meanwhile: the supervisor wakes it when the sub-agent's process has gone.
 */
export class AgentStep implements StepRunner<Entry<AgentCall>> {
  readonly #host: Host;
  readonly #creating = new Set<Promise<unknown>>();
  readonly #stopping = new Set<string>();

  constructor(host: Host) {
    this.#host = host;
  }

  open({ input }: Opening, batch: Batch): Entry<AgentCall> {
    const { log, limits, agents } = this.#host;
    const { parent, stream, calls } = log.fold;
    const { agent, ...asked } = checkInput<AgentInput>("agent", input, {
      prompt: "text",
      "agent?": "string",
      "model?": "string",
      "system?": "string",
      "tools?": "string[]",
    });
    if (agent !== undefined && !agents.includes(agent)) {
      const known = agents.join(", ") || "none";
      throw new LogosError(
        "agent_failed",
        `There is no agent "${agent}". Its "agents" has ${known}.`,
      );
    }
    if ((parent?.depth ?? 0) >= maxDepth || calls.subAgents.length >= maxRunning) {
      const limit = `${maxDepth} deep, and ${maxRunning} at once for one session`;
      throw new LogosError("agent_failed", `Sub-agents are limited to ${limit}.`);
    }
    expectTokensLeft(log.fold, limits);
    const call = batch.nextCallId();
    const mark = createHash("sha256").update(call).digest("hex").slice(0, subAgentDigits);
    return batch.add({
      type: "agent.call",
      call,
      session: `${subAgentPrefix(stream.name)}.${mark}`,
      ...(toJson(asked, "The input of an agent step") as Omit<AgentInput, "agent">),
      agent: agent === undefined ? undefined : [...(parent?.agent ?? []), agent],
    });
  }

  async run(entry: Entry<AgentCall>, { signal }: Attempt): Promise<Settlement> {
    const { log, bus, caller, transcript, limits } = this.#host;
    const { call, session } = entry;
    if (log.fold.isOriginals(call))
      return settlementOf(entry, await loadSession(transcript, session));
    const created = createSubAgent(transcript, entry, {
      session: log.fold.stream.name,
      depth: (log.fold.parent?.depth ?? 0) + 1,
      tokens: budgetOf(log.fold, limits)?.left,
    });
    this.#creating.add(created);
    await created.finally(() => this.#creating.delete(created));

    const child = emptySession(session);
    const hints = new Pulse();
    const stopWatching = watchSession(bus, session, () => hints.fire());
    try {
      for (let first = true; !signal.aborted; first = false) {
        const seen = hints.count;
        await child.catchUp(transcript);
        if (child.parent?.call !== call) return idTaken(entry);
        if (child.turns.get(call)?.ended) break;
        // If this is lost, the supervisor finds the sub-agent when this process leaves.
        if (first && child.working) {
          const wake = { session, resumes: true };
          caller.ask(systemNodes.supervisor, systemCalls.wake, wake, { signal }).catch(() => {});
        }
        await hints.until(() => hints.count > seen, signal).catch(() => {});
      }
    } finally {
      stopWatching();
    }
    return settlementOf(entry, child);
  }

  abandon({ call, session }: Entry<AgentCall>, batch: Batch): void {
    const message = `Sub-agent "${session}" was cancelled. Its log shows what it had done by then.`;
    const error = { code: "cancelled", message } as const;
    const abandoned = !this.#host.log.fold.inherits(call) || undefined;
    batch.add({ type: "agent.result", call, error, abandoned });
  }

  /** Cancels each sub-agent that was given up on, whichever process gave it up. */
  stopAbandoned(): void {
    const { log } = this.#host;
    for (const [call, session] of log.fold.calls.unstopped) {
      if (this.#stopping.has(call)) continue;
      this.#stopping.add(call);
      this.#stop(call, session).catch((error) => log.break(error));
    }
  }

  async #stop(call: string, session: string): Promise<void> {
    const { log, caller, transcript } = this.#host;
    await Promise.allSettled(this.#creating);
    const child = await loadSession(transcript, session);
    // An imported copy names its original's sub-agents, which are not its to stop.
    const isOwn = child.parent?.call === call && child.parent.session === log.fold.stream.name;
    if (isOwn && !(child.turns.get(call)?.ended && !child.working)) {
      const args = { op: "cancel", request: call } as const;
      const outcome = await callSession(caller, session, mintCallId(uniqueId(), 1), args);
      if ("error" in outcome) {
        throw new LogosError(
          outcome.error.code,
          `Cannot stop "${session}": ${outcome.error.message}`,
        );
      }
      await child.catchUp(transcript);
    }
    const usage = isOwn ? child.usage : noUsage();
    await log.commit((batch) => batch.add({ type: "agent.stopped", call, usage }));
    this.#stopping.delete(call);
  }
}

/**
 * Gives the sub-agent's answer. A copy of a session may find none, because the sub-agent is its
 * original's. The copy neither waits for that one, nor starts it again and repeats its calls.
 */
function settlementOf({ call, session }: AgentCall, child: SessionFold): Settlement {
  const turn = child.turns.get(call);
  if (!turn?.ended) {
    const why = `Sub-agent "${session}" belongs to the session that this one is a copy of.`;
    const error = outcomeUnknown(why);
    return { entries: [{ type: "agent.result", call, error }], error };
  }
  const { text, output, error } = turn;
  const result: AgentOutput = { session, text, ...(output !== undefined && { output }) };
  const outcome: Outcome = error
    ? { error: { code: error.code, message: `Sub-agent "${session}": ${error.message}` } }
    : { result: result as Json };
  return { entries: [{ type: "agent.result", call, usage: child.usage, ...outcome }], ...outcome };
}

/** The session under the sub-agent's id would never answer this call, so the step fails at once. */
function idTaken({ call, session }: AgentCall): Settlement {
  const message = `The sub-agent was not started, because another session has its id, "${session}".`;
  const error = { code: "agent_failed", message } as const;
  return { entries: [{ type: "agent.result", call, error }], error };
}
