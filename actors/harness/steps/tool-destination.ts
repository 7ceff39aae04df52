// Decides who answers a tool call, or that it is refused. `ToolStep` records the answer with the call.

import type { Caller } from "../../../protocol/calls/caller.ts";
import { toFailure } from "../../../protocol/errors.ts";
import { toolNamePattern } from "../../../protocol/names.ts";
import type { PersistedChart } from "../../../store/chart/persisted-chart.ts";
import type { CallPart, ToolDestination } from "../../../store/session/entries.ts";
import type { CompiledChart } from "../../chart/compile.ts";
import type { SessionWriter } from "../session-writer.ts";
import type { ActiveAgent } from "../team/active-agent.ts";
import { whyNoHandoff } from "../team/handoff.ts";

interface DestinationDeps {
  writer: SessionWriter;
  caller: Caller;
  activeAgent: ActiveAgent;
  agent: CompiledChart;
}

/** `part` is the model's call, if the model asked. `chart` is the chart that makes the call. */
type WantedCall = {
  name: string;
  part: CallPart | undefined;

  chart: PersistedChart;
};

export function destinationOf(
  { writer, caller: { catalog }, activeAgent, agent: compiled }: DestinationDeps,
  { name, part, chart }: WantedCall,
): ToolDestination {
  if (part?.flaw) return { refusal: { code: "invalid_arguments", message: part.flaw } };
  if (part?.search && part.name === name) return { search: part.search };
  const agent = activeAgent.destinationOf(name);
  if (agent) {
    const message =
      "handoff" in agent && whyNoHandoff(agent.handoff, compiled, chart, writer.state);
    return message ? { refusal: { code: "denied", message } } : agent;
  }
  if (!activeAgent.allows(name)) {
    const who = activeAgent.name === undefined ? "This session" : `The agent "${activeAgent.name}"`;
    return {
      refusal: {
        code: "denied",
        message: `${who} may not use ${JSON.stringify(name.slice(0, 80))}.`,
      },
    };
  }
  const route = toolNamePattern.test(name) && catalog.route(name);
  if (route) return { route };
  return { refusal: toFailure(catalog.unknownToolError(name, (each) => activeAgent.allows(each))) };
}
