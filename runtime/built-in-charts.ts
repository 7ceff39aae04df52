import { outlineOf } from "../actors/chart/outline.ts";
import { builtInVersion } from "../actors/harness/agent.ts";
import { clientChart } from "../actors/harness/client-calls.ts";
import { agentLoop } from "../actors/harness/loop.ts";
import { nodeMachine } from "../actors/lifecycle.ts";
import { routerMachine } from "../actors/router/machine.ts";
import { dependencyMachine } from "../protocol/dependency.ts";
import type { RootChart } from "../store/chart.ts";
import type { Outline } from "../store/outline.ts";
import { childMachine } from "../supervision/child.ts";
import { supervisorMachine } from "../supervision/supervisor.ts";

export const builtInCharts = {
  supervisor: outlineOf(supervisorMachine),
  child: outlineOf(childMachine),
  router: outlineOf(routerMachine),
  node: outlineOf(nodeMachine),
  dependency: outlineOf(dependencyMachine),
  loop: outlineOf(agentLoop),
};

const clientOutline = outlineOf(clientChart);

/** Only a user's machine is recorded in its session. */
export function outlineOfSession(session: {
  chart: RootChart | null;
  outline: Outline | undefined;
  client: string | undefined;
}): Outline {
  if (session.client !== undefined) return clientOutline;
  return (session.chart?.version !== builtInVersion && session.outline) || builtInCharts.loop;
}
