import { outlineOf } from "../../actors/chart/outline.ts";
import { agentLoop } from "../../actors/harness/agent/default-agent.ts";
import { mcpClientChart } from "../../actors/harness/mcp-client-calls.ts";
import { nodeMachine } from "../../actors/node/lifecycle.ts";
import { routerMachine } from "../../actors/router/machine.ts";
import { dependencyMachine } from "../../protocol/routing/dependency.ts";
import type { Outline } from "../../store/chart/outline.ts";
import type { PersistedRootChart } from "../../store/chart/persisted-chart.ts";
import { builtInVersion } from "../../store/chart/persisted-chart.ts";
import { childMachine } from "../../supervision/children/machine.ts";
import { supervisorMachine } from "../../supervision/supervisor.ts";

export const builtInCharts = {
  supervisor: outlineOf(supervisorMachine),
  child: outlineOf(childMachine),
  router: outlineOf(routerMachine),
  node: outlineOf(nodeMachine),
  dependency: outlineOf(dependencyMachine),
  loop: outlineOf(agentLoop),
};

const clientOutline = outlineOf(mcpClientChart);

/** Returns the outline of a session's chart. Only a user's machine has one in the transcript. */
export function outlineOfSession(session: {
  chart: PersistedRootChart | null;
  outline: Outline | undefined;
  client: string | undefined;
}): Outline {
  if (session.client !== undefined) return clientOutline;
  return (session.chart?.version !== builtInVersion && session.outline) || builtInCharts.loop;
}
