/** A figure is named `file.function figure`. The ratio is ours over the other. */
export type Measure = {
  title: string;
  unit: string;
  ours: string;
  other: string;
  /** The label of `other`. */
  beside: string;
  atMost?: number;
  atLeast?: number;
};

type Row = [
  title: string,
  unit: string,
  ours: string,
  other: string,
  beside: string,
  target?: Pick<Measure, "atMost" | "atLeast">,
];

const table = (rows: Row[]): Measure[] =>
  rows.map(([title, unit, ours, other, beside, target]) => ({
    title,
    unit,
    ours,
    other,
    beside,
    ...target,
  }));

const restart = ["peers/mcp.restarts restartMs", "MCP restart"] as const;

/** The measures that compare Logos with what users would otherwise pick. */
export const peers = table([
  [
    "Call, direct",
    "ms",
    "logos/calls.direct callMs",
    "peers/mcp.calls callMs",
    "MCP",
    { atMost: 1 },
  ],
  [
    "Call, through the router",
    "ms",
    "logos/calls.routed callMs",
    "peers/nats.calls callMs",
    "NATS",
    { atMost: 0.75 },
  ],
  [
    "Calls a second, 200 callers",
    "",
    "logos/calls.direct perSecond",
    "peers/mcp.calls perSecond",
    "MCP",
    { atLeast: 3 },
  ],
  [
    "Round, synced",
    "ms",
    "logos/rounds.synced roundMs",
    "peers/dbos.turn roundMs",
    "DBOS",
    { atMost: 0.5 },
  ],
  [
    "Round, not synced",
    "ms",
    "logos/rounds.unsynced roundMs",
    "peers/langgraph.turn roundMs",
    "LangGraph",
    { atMost: 0.1 },
  ],
  [
    "Disk after 500 rounds",
    "MB",
    "logos/rounds.unsynced diskMb",
    "logos/rounds.unsynced allowedMb",
    "the limit",
    { atMost: 1 },
  ],
  ["The same", "MB", "logos/rounds.unsynced diskMb", "peers/langgraph.turn diskMb", "LangGraph"],
  [
    "Round, at 5,000 rounds",
    "ms",
    "logos/rounds.long lateMs",
    "logos/rounds.long earlyMs",
    "at 500",
    { atMost: 1.2 },
  ],
  [
    "Tool killed, to its next answer",
    "ms",
    "logos/recovery.kills toolMs",
    ...restart,
    { atMost: 0.1 },
  ],
  [
    "Router killed, to a whole table",
    "ms",
    "logos/recovery.kills routerMs",
    ...restart,
    { atMost: 0.3 },
  ],
  [
    "Cold switch, 10,000 entries",
    "ms",
    "logos/recovery.coldSwitch switchMs",
    "logos/recovery.coldSwitch readMs",
    "reading them",
    { atMost: 3 },
  ],
  [
    "Cold run, to the first request",
    "ms",
    "logos/start.coldRun runMs",
    "peers/mcp.restarts startMs",
    "MCP start",
    { atMost: 3 },
  ],
  [
    "Memory of an idle plugin",
    "MB",
    "logos/start.memory pluginMb",
    "logos/start.memory nodeMb",
    "bare Node",
    { atMost: 1.8 },
  ],
  [
    "The same, just after a compile",
    "MB",
    "logos/start.memory compiledMb",
    "logos/start.memory nodeMb",
    "bare Node",
  ],
  ["Call, direct", "ms", "logos/calls.direct callMs", "peers/ws.calls callMs", "bare ws"],
  [
    "Calls a second, 200 callers",
    "",
    "logos/calls.direct perSecond",
    "peers/ws.calls perSecond",
    "bare ws",
  ],
]);

const own = (
  title: string,
  unit: string,
  source: string,
  large: string,
  small: string,
  beside: string,
): Row => [title, unit, `logos/scale.${source} ${large}`, `logos/scale.${source} ${small}`, beside];

/**
 * The measures that compare Logos with less of the same work, to show what grows faster than the
 * work does.
 */
export const scale = table([
  ...["1 KB", "100 KB", "1 MB", "10 MB"].map(
    (size): Row => [
      `Echo of ${size}`,
      "ms",
      `logos/calls.payloads ${size}`,
      `peers/mcp.payloads ${size}`,
      "MCP",
    ],
  ),
  own("Turn, among 1,000 sessions at once", "ms", "sessions", "1000", "100", "among 100"),
  own("Start for each of 100 plugins", "ms", "plugins", "100 startMs", "10 startMs", "of 10"),
  own("Call, among 100 plugins", "ms", "plugins", "100 callMs", "10 callMs", "among 10"),
  own("Round, among 100 plugins", "ms", "plugins", "100 roundMs", "10 roundMs", "among 10"),
  own(
    "State call, on 5 MB after 20,000 calls",
    "ms",
    "state",
    "largeCallMs",
    "smallCallMs",
    "on none",
  ),
  own("Restart of that plugin", "ms", "state", "largeRestartMs", "smallRestartMs", "with no state"),
  own(
    "Plugin's memory after 1,000,000 calls",
    "MB",
    "million",
    "latePluginMb",
    "earlyPluginMb",
    "after 200,000",
  ),
  own(
    "Caller's memory after 1,000,000 calls",
    "MB",
    "million",
    "lateCallerMb",
    "earlyCallerMb",
    "after 200,000",
  ),
  own("Idle system's memory, shared out", "MB", "idle", "pssMb", "rssMb", "its resident sum"),
  own("Idle system's CPU", "%", "idle", "cpu", "core", "one core"),
  own("Two CPU-bound tools at once", "ms", "parallel", "bothMs", "oneMs", "one"),
]);

const alone = (title: string, ours: string, other: string, beside = "one machine"): Row => [
  title,
  "ms",
  `logos/cluster.${ours}`,
  `logos/${other}`,
  beside,
];
const toolKill = ["recovery.kills toolMs", "a tool, on one machine"] as const;

/** The measures that compare two machines and three NATS servers with one machine and none. */
export const cluster = table([
  alone("Call to another machine", "steady callMs", "calls.direct callMs"),
  alone("Round", "steady roundMs", "rounds.synced roundMs"),
  alone("Tool killed, to its next answer", "steady toolMs", "recovery.kills toolMs"),
  alone("Cold switch, 10,000 entries", "coldSwitch switchMs", "recovery.coldSwitch switchMs"),
  alone("Machine stopped, to the next answer", "handover stopMs", ...toolKill),
  alone("Machine killed, to the next answer", "takeover machineMs", ...toolKill),
  alone("NATS leader killed, to the next commit", "steady electionMs", ...toolKill),
]);
