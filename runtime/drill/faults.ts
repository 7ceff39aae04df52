import type { FailpointName } from "../../actors/node/failpoints.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Catalog } from "../../protocol/routing/catalog.ts";
import type { Fault } from "../../supervision/faults/fault.ts";
import type { Settings } from "../config/schema.ts";
import { canBeCalled } from "../steps/player.ts";

/** With a kill of each tool, these cover every failpoint and every kind of working process. */
const defaultKills: [target: string, point: FailpointName][] = [
  ["router", "before-tool"],
  ["harness", "before-reply"],
  ["harness", "after-return"],
  ["harness", "after-append"],
  ["harness", "after-announce"],
];

/** The supervisor is killed at a model's call where there is one, so that no tool's time limit is running. */
const killsWithModel: typeof defaultKills = [
  ["supervisor", "before-model"],
  ["model", "during-model"],
];
const killsWithoutModel: typeof defaultKills = [["supervisor", "before-tool"]];

/** Only some drills have a timer, a swap or a migration. */
const occasionalKills: [target: string, point: FailpointName][] = [
  ["harness", "during-timer"],
  ["tool", "during-swap"],
  ["tool", "during-migration"],
  ["harness", "during-migration"],
];

/** How many of a run's writes and waits get a kill. Each run of the call is killed at the next. */
export const killsInsideTool = 6;

/**
 * Returns the faults of a drill that was given none. With `keepsOutcomes`, no `outward` call is lost,
 * since a chart would then rightly leave the path that the drill's steps follow.
 */
export function defaultFaults(
  catalog: Catalog,
  { model, models }: Settings,
  keepsOutcomes: boolean,
): Fault[] {
  const hasModel = model !== undefined || Object.keys(models).length > 0;
  const kills = [...(hasModel ? killsWithModel : killsWithoutModel), ...defaultKills];
  const kill = { action: "kill", nth: 1, optional: true } as const;
  const tools = catalog.tools().flatMap(({ name: tool, effect }): Fault[] => {
    const isKept = keepsOutcomes && effect === "outward";
    // A Python or Go plugin has no failpoints. Killing it with the harness still makes its call run
    // again.
    if (!catalog.route(tool)?.stream)
      return [
        {
          ...kill,
          tool,
          targets: ["tool", "harness"],
          point: isKept ? "after-append" : "after-return",
        },
      ];
    const own = { ...kill, tool, targets: ["tool"] };
    const inside = Array.from(
      { length: effect === "idempotent" || effect === "reversible" ? killsInsideTool : 0 },
      (_, i): Fault => ({ ...own, point: "inside-tool", inside: i + 1, unreported: true }),
    );
    const inUndo: Fault[] =
      effect === "reversible" ? [{ ...own, point: "during-undo", unreported: true }] : [];
    return [...inside, { ...own, point: isKept ? "before-reply" : "during-tool" }, ...inUndo];
  });
  return [
    ...tools,
    ...kills.map(([target, point]) => ({ ...kill, targets: [target], point })),
    ...occasionalKills.map(([target, point]) => ({
      ...kill,
      targets: [target],
      point,
      unreported: true,
    })),
  ];
}

export function assertToolsExist(faults: Fault[], catalog: Catalog): void {
  const unknown = faults.find(({ tool }) => tool && !canBeCalled(tool, catalog))?.tool;
  if (unknown) throw new LogosError("bad_usage", catalog.unknownToolError(unknown).message);
}

/**
 * Raises the limits on deaths by `faults`. They exist to catch a crash loop, which a drill's own
 * kills are not.
 */
export function withRaisedLimits(faults: number, settings: Settings): Settings {
  const { limits, supervision, plugins } = settings;
  const raised = Object.entries(plugins).map(([name, plugin]) => {
    const own = "maxRestarts" in plugin ? plugin.maxRestarts : undefined;
    return [name, own === undefined ? plugin : { ...plugin, maxRestarts: own + faults }];
  });
  return {
    ...settings,
    plugins: Object.fromEntries(raised),
    supervision: { ...supervision, maxRestarts: supervision.maxRestarts + faults },
    limits: { ...limits, resumes: limits.resumes + faults, callDeaths: limits.callDeaths + faults },
  };
}

export function longestHungMs({ supervision, plugins }: Settings): number {
  const own = Object.values(plugins).map((plugin) => ("hungMs" in plugin && plugin.hungMs) || 0);
  return Math.max(supervision.hungMs, ...own);
}
