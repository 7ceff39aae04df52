// Measures what each kind of hook adds to a round: its calls, the commits in every stream, and the time.
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { type Logos, start } from "logos-harness";
import { quantile } from "./suite/timing.ts";

const roundsPerTurn = 10;
const warmUpTurns = 20;
const turns = 100;

/** The body of each case's hook. A `beforePrompt` runs once in a turn, and the others once in a round. */
const cases: Record<string, { hook?: string; body?: string; state?: true }> = {
  none: {},
  beforePrompt: { hook: "beforePrompt" },
  beforeTool: { hook: "beforeTool" },
  afterTool: { hook: "afterTool" },
  afterReply: { hook: "afterReply" },
  "beforeTool that changes its state": {
    hook: "beforeTool",
    body: "ctx.state.n += 1",
    state: true,
  },
};

type System = { name: string; home: string; logos: Logos; times: number[] };

const folder = mkdtempSync(join(tmpdir(), "logos-hooks-"));

function write(name: string, text: string): string {
  writeFileSync(join(folder, name), text);
  return join(folder, name);
}

const script = write(
  "script.js",
  `export default ({ round }) => ({ text: "Next", calls: round < ${roundsPerTurn} ? [{ name: "add" }] : [] });`,
);
const counter = write(
  "counter.js",
  'export default { state: { n: 0 }, tools: { add: { effect: "state", run: (_, ctx) => ++ctx.state.n } } };',
);

async function open(name: string, nth: number): Promise<System> {
  const { hook, body = "", state } = cases[name] ?? {};
  const policy = write(
    `policy${nth}.js`,
    `let calls = 0;
    export default {
      ${state ? "state: { n: 0 }," : ""}
      ${hook ? `hooks: { ${hook}(_, ctx) { calls += 1; ${body} } },` : ""}
      tools: { calls: { effect: "read", run: () => calls } },
    };`,
  );
  const home = join(folder, `home${nth}`);
  const model = { provider: "scripted", script } as const;
  return {
    name,
    home,
    logos: await start({ home, model, plugins: { counter, policy } }),
    times: [],
  };
}

/** Counts a stream's commits in its mirror, where every entry but a commit's last has `more`. */
function commitsIn(home: string, stream: string): number {
  const lines = readFileSync(join(home, `${stream}.jsonl`), "utf8")
    .trim()
    .split("\n");
  return lines.filter((line) => !JSON.parse(line).more).length;
}

async function countsOf({ logos, home }: System): Promise<{ calls: number; commits: number }> {
  const calls = Number(await logos.call("calls"));
  await logos.close();
  const sessions = Array.from({ length: warmUpTurns + turns }, (_, i) => `sessions/s${i}`);
  const streams = [...sessions, "plugins/counter", "plugins/policy"];
  return { calls, commits: streams.reduce((sum, stream) => sum + commitsIn(home, stream), 0) };
}

const systems: System[] = [];
try {
  for (const [nth, name] of Object.keys(cases).entries()) systems.push(await open(name, nth));
  // The systems take turns, so that any drift in the machine affects them all alike.
  for (let turn = 0; turn < warmUpTurns + turns; turn += 1) {
    for (const { logos, times } of systems) {
      const began = performance.now();
      await logos.session(`s${turn}`).prompt("Go");
      if (turn >= warmUpTurns) times.push(performance.now() - began);
    }
  }
  const counts = await Promise.all(systems.map(countsOf));
  const perRound = (count: number): string =>
    (count / (warmUpTurns + turns) / roundsPerTurn).toFixed(2);
  const medians = systems.map(({ times }) => quantile(times, 0.5));
  console.table(
    counts.map(({ calls, commits }, i) => ({
      hook: systems[i]?.name,
      "calls added": perRound(calls),
      "commits added": perRound(commits - (counts[0]?.commits ?? 0)),
      "time, as a ratio": ((medians[i] ?? 0) / (medians[0] ?? 1)).toFixed(2),
    })),
  );
} finally {
  await Promise.all(systems.map(({ logos }) => logos.close()));
  rmSync(folder, { recursive: true });
}
