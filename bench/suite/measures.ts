// What is measured, and each target. A contender is `file.function`, with any argument as a third
// part. It returns figures, and a figure is named `contender name`.

export type Target = `${"≤" | "≥"} ${number}`;

export interface Measure {
  title: string;
  /** A figure in "/s" is better when it is larger, and any other when it is smaller. */
  unit: string;
  ours: string;
  /** Figures, by their labels. The ratio is `ours` over the best of them. With
   * none, the target is for `ours` itself. */
  beside: Record<string, string>;
  target?: Target;
  /** Whether `beside` is a small case of Logos, which the earlier release must not beat. */
  hasOwnBaseline?: boolean;
}

function row(
  title: string,
  unit: string,
  ours: string,
  beside: Measure["beside"],
  target?: Target,
): Measure {
  return { title, unit, ours: `logos/${ours}`, beside, target };
}

/** Compares the figures `large` and `small` of one contender. */
function growth(
  title: string,
  unit: string,
  source: string,
  label: string,
  target: Target,
): Measure {
  const beside = { [label]: `logos/${source} small` };
  return { ...row(title, unit, `${source} large`, beside, target), hasOwnBaseline: true };
}

const mcp = (source: string, figure: string): Measure["beside"] => ({
  "MCP 1": `peers/mcp.${source}.1 ${figure}`,
  "MCP 2": `peers/mcp.${source}.2 ${figure}`,
});

/** The contenders that are slow, and so run once unless `--repeats` is given. */
export const runOnce = [
  /^baseline|langgraph.longTurn|start.memory|payloads|million|sessions.(waiting|long|idle)/,
  /cluster.(turns|takeover|fullLoad|handover|election)/,
];

// biome-ignore format: One measure to a line reads as a table.
export const suites = {
  /** Logos beside what users would otherwise pick. */
  peers: [
    row("Turns a second, 16 clients", "/s", "turns.short perSecond", { DBOS: "peers/dbos.turns perSecond" }, "≥ 1"),
    row("Turns a second, 16 clients", "/s", "turns.short perSecond", { Restate: "peers/restate.turns perSecond" }),
    row("Turns a second, 16 clients", "/s", "turns.short perSecond", { "LangGraph, not synced": "peers/langgraph.turns perSecond" }),
    row("The same, 4 to 8 s after the start", "/s", "turns.short earlyPerSecond", { DBOS: "peers/dbos.turns earlyPerSecond" }, "≥ 1"),
    row("CPU for each of those turns", "ms", "turns.short cpuMs", { DBOS: "peers/dbos.turns cpuMs" }),
    row("Streamed turn of 5 rounds, 16 clients", "ms", "turns.streamed turnMs", { DBOS: "peers/dbos.streamed turnMs" }),
    row("CPU for each streamed turn", "ms", "turns.streamed cpuMs", { DBOS: "peers/dbos.streamed cpuMs" }),
    row("Round, synced, in a turn of 500", "ms", "turns.longSynced roundMs", { DBOS: "peers/dbos.longTurn roundMs" }, "≤ 1"),
    row("Round, not synced, in a turn of 5", "ms", "turns.usualUnsynced roundMs", { LangGraph: "peers/langgraph.usualTurn roundMs" }, "≤ 0.3"),
    row("Whole turn of 5, not synced", "ms", "turns.usualUnsynced turnMs", { LangGraph: "peers/langgraph.usualTurn turnMs" }),
    row("Round, not synced, in a turn of 500", "ms", "turns.longUnsynced roundMs", { LangGraph: "peers/langgraph.longTurn roundMs" }, "≤ 0.1"),
    row("Disk after 500 rounds", "MB", "turns.longUnsynced diskMb", { LangGraph: "peers/langgraph.longTurn diskMb" }),
    row("Disk after 500 rounds", "MB", "turns.longUnsynced diskMb", {}, "≤ 2"),
    row("`read` calls a second, 200 callers", "/s", "calls.direct perSecond", mcp("calls", "perSecond"), "≥ 2"),
    row("Call, `read`", "ms", "calls.direct callMs", mcp("calls", "callMs"), "≤ 1"),
    ...["state", "idempotent", "reversible", "outward"].map((effect) => row(`Call, \`${effect}\``, "ms", `calls.effects ${effect}`, mcp("calls", "callMs"))),
    row("Call, `read`, through the router", "ms", "calls.routed callMs", { NATS: "peers/nats.calls callMs" }, "≤ 0.75"),
    row("Tool killed, with a warm spare", "ms", "recovery.kills toolMs", mcp("restarts", "restartMs"), "≤ 0.1"),
    row("Tool killed, with no spare", "ms", "recovery.killsWithNoSpare toolMs", mcp("restarts", "restartMs")),
    row("Router killed", "ms", "recovery.kills routerMs", mcp("restarts", "restartMs"), "≤ 0.3"),
    row("Cold `run`, to the first request", "ms", "start.coldRun runMs", mcp("restarts", "startMs"), "≤ 3"),
    row("Memory of an idle plugin", "MB", "start.memory pluginMb", { "Bare Node": "logos/start.memory nodeMb" }, "≤ 1.8"),
    row("Memory of a plugin that was just compiled", "MB", "start.memory compiledMb", { "Bare Node": "logos/start.memory nodeMb" }),
  ],
  /** Logos beside less of the same work, to show what grows faster than the work does. */
  scale: [
    growth("Turn of a session that was asleep", "ms", "sessions.asleep", "Warm", "≤ 2"),
    growth("Time for each turn, with 2,000 at once", "ms", "sessions.atOnce", "With 100", "≤ 1.1"),
    row("Memory for each of 4,000 waiting sessions", "KB", "sessions.waiting eachKb", {}, "≤ 200"),
    growth("`outward` calls a second, 200 callers", "/s", "calls.outward", "One caller", "≥ 8"),
    growth("Round, with 500 tools offered", "ms", "plugins.tools", "With 50", "≤ 1.2"),
    growth("Round, at 5,000 rounds", "ms", "sessions.long", "At 500", "≤ 1.2"),
    row("Cold switch, 10,000 entries", "ms", "recovery.coldSwitch switchMs", { "Reading them": "logos/recovery.coldSwitch readMs" }, "≤ 3"),
    row("Idle system's CPU", "% of a core", "sessions.idle percent", {}, "≤ 0.3"),
    row("Idle system's memory, with its client", "MB", "sessions.idle memoryMb", {}),
    row("Plugin's memory after 1,000,000 `state` calls", "MB", "plugins.million latePluginMb", { "After 200,000": "logos/plugins.million earlyPluginMb" }),
    row("Caller's memory after 1,000,000 `state` calls", "MB", "plugins.million lateCallerMb", { "After 200,000": "logos/plugins.million earlyCallerMb" }),
    ...["100 KB", "10 MB"].map((size) => row(`Echo of ${size}`, "ms", `calls.payloads ${size}`, mcp("payloads", size))),
  ],
  /** Machines that share three NATS servers, beside one machine with none. */
  cluster: [
    row("Call to another machine", "ms", "cluster.steady callMs", { "One machine": "logos/calls.direct callMs" }),
    row("Round in a cluster", "ms", "cluster.steady roundMs", { "One machine": "logos/turns.longSynced roundMs" }),
    { ...row("Cold switch in a cluster, 10,000 entries", "ms", "cluster.coldSwitch switchMs", { "One machine": "logos/recovery.coldSwitch switchMs" }, "≤ 2"), hasOwnBaseline: true },
    row("Messages for each turn, three machines", "", "cluster.turns.3 messages", { "One in the cluster": "logos/cluster.turns.1 messages" }),
    row("CPU for each turn, three machines", "ms", "cluster.turns.3 cpuMs", { "One in the cluster": "logos/cluster.turns.1 cpuMs" }),
    row("Cluster's turns a second, three machines", "/s", "cluster.turns.3 perSecond", { "One in the cluster": "logos/cluster.turns.1 perSecond" }),
    row("Takeover after a machine is killed", "s", "cluster.takeover.default seconds", { "With no witness": "logos/cluster.takeover.lease seconds" }, "≤ 0.4"),
    row("False takeovers, three machines under full load", "", "cluster.fullLoad takeovers", {}, "≤ 0"),
    row("Least time to a machine's deadline, under that load", "s", "cluster.fullLoad leastSeconds", {}),
    row("Takeover after `down`", "s", "cluster.handover seconds", {}),
    row("NATS leader killed, to the next commit", "s", "cluster.election seconds", {}),
  ],
} satisfies Record<string, Measure[]>;
