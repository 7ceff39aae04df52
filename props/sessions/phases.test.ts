// The diagram of a session's lifecycle in the docs is written from `changes`, and the simulator checks
// `changes` against `phaseOf` after every commit. To draw it again, run this file with --update.
import { readFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { emptySession } from "../../store/session/load.ts";
import { phaseOf } from "../../store/session/phase.ts";
import { sim } from "../sim/bundle.ts";
import { schedules } from "./schedule.ts";

const inTurn = ["running", "awaitingApproval", "waiting"];
const changes = [
  ["[*]", "idle", ""],
  ["[*]", "dormant", "fork, import"],
  ["[*]", "held", "import in mid-turn"],
  ["idle", "turn", "prompt, event, timer"],
  ["turn", "idle", "the chart is idle, cancel, error"],
  ["running", "awaitingApproval", "a call needs approval"],
  ["awaitingApproval", "running", "approve, deny"],
  ["running", "waiting", "no call is running"],
  ["waiting", "running", "event, timer, a sub-agent's answer"],
  ["awaitingApproval", "waiting", "the chart drops the call"],
  ["waiting", "awaitingApproval", "a call needs approval"],
  ["turn", "held", "too many crashes, a changed chart"],
  ["idle", "held", "a changed chart"],
  ["dormant", "held", "a changed chart"],
  ["held", "turn", "resume"],
  ["held", "idle", "cancel"],
  ["held", "dormant", "cancel of an import"],
  ["dormant", "turn", "prompt, event, resume"],
  ["dormant", "idle", "resume"],
  ...["idle", "turn", "held", "dormant"].map((from) => [from, "undoing", "undo"]),
  ["undoing", "idle", "done"],
  ["undoing", "dormant", "done, in a copy"],
];

const phasesIn = (name) => (name === "turn" ? inTurn : [name]);

function* changesIn(name, entries) {
  const state = emptySession(name);
  const copiedAt = entries.findLastIndex(({ type }) => type === "forked" || type === "imported");
  let before = "[*]";
  for (const entry of entries) {
    state.apply(entry);
    if (entry.more || entry.seq <= copiedAt) continue;
    const after = phaseOf(state).type;
    if (after !== before) yield `${before} to ${after}`;
    before = after;
  }
}

test("a session changes phase only along the arrows of its diagram, and reaches every phase", async () => {
  const seen = new Set();
  for (const schedule of fc.sample(schedules, { seed: 1, numRuns: 100 })) {
    const env = new sim.SimEnvironment();
    await sim.playSessions(env, schedule);
    for (const [, name] of [...env.machine.disk.streams.keys()].map((key) => key.split("session/")))
      for (const change of name
        ? changesIn(name, env.machine.disk.entries({ kind: "session", name }))
        : [])
        seen.add(change);
  }
  const drawn = changes.flatMap(([from, to]) =>
    phasesIn(from).flatMap((a) => phasesIn(to).map((b) => `${a} to ${b}`)),
  );
  expect([...seen].filter((change) => !drawn.includes(change))).toEqual([]);
  const targets = (list) => new Set([...list].map((change) => change.split(" to ")[1]));
  expect(targets(seen)).toEqual(targets(drawn));
});

test("the docs draw those arrows", async () => {
  const arrow = ([from, to, cause]) => `${from} --> ${to}${cause && `: ${cause}`}`;
  const isInner = ([from]) => inTurn.includes(from);
  const lines = [
    'state "in a turn" as turn {',
    ...changes.filter(isInner).map((change) => `  ${arrow(change)}`),
    "}",
    ...changes.filter((change) => !isInner(change)).map(arrow),
  ];
  const diagram = `stateDiagram-v2\n${lines.map((line) => `  ${line}\n`).join("")}`;
  const page = "../../docs/internals/session-lifecycle.md";
  const text = readFileSync(new URL(page, import.meta.url), "utf8");
  await expect(text.replace(/(?<=```mermaid\n).*?(?=```)/s, diagram)).toMatchFileSnapshot(page);
});
