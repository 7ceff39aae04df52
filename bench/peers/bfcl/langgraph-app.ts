// The agent as a LangGraph with its SQLite saver, in one process. The back ends keep their state in
// the graph's, so that it is saved with each result. An interrupted turn resumes from its checkpoint.
import { appendFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Annotation, END, START, StateGraph } from "@langchain/langgraph";
import { SqliteSaver } from "@langchain/langgraph-checkpoint-sqlite";
import { type BenchSetup, backEnd } from "../../bfcl/back-end.ts";
import { toolSets } from "../../bfcl/data.ts";
import type { LoggedEvent } from "../../bfcl/score.ts";
import { groundTruth, type View } from "../../bfcl/script.ts";
import { Database } from "../../suite/sqlite.ts";
import type { Answer, Prompt } from "./watchdog.ts";

const setup: BenchSetup = JSON.parse(process.argv[2] ?? "");
const backEnds = toolSets(setup.data).map((set) => ({ set, ...backEnd(setup, set) }));
const script = groundTruth(setup.data);

const State = Annotation.Root({
  prompt: Annotation<Prompt>,
  round: Annotation<number>,
  call: Annotation<{ name: string; args: object } | null>,
  messages: Annotation<View["messages"]>({ reducer: (a, b) => [...a, ...b], default: () => [] }),
  applied: Annotation<Record<string, string[]>>({
    reducer: (a, b) => ({ ...a, ...b }),
    default: () => ({}),
  }),
});

function log({ journal }: Prompt, event: LoggedEvent): void {
  appendFileSync(journal, `${JSON.stringify(event)}\n`);
}

function model({ prompt, round, messages }: typeof State.State): typeof State.Update {
  const reply = script({ ...prompt, round, messages });
  const call = typeof reply === "string" ? null : reply.calls[0];
  log(prompt, { type: call ? "tool.call" : "turn.end" });
  return { call, round: round + 1, messages: [{ role: "assistant" }] };
}

async function tool({ prompt, call, applied }: typeof State.State): Promise<typeof State.Update> {
  const owner = backEnds.find(({ specs }) => specs.some(({ name }) => name === call?.name));
  if (!call || !owner) throw new Error("The model asked for no tool that exists.");
  const own = [...(applied[owner.set] ?? [])];
  const result = await owner.run(prompt.session, own, call.name, call.args);
  log(prompt, { type: "tool.result", result });
  return { applied: { [owner.set]: own }, messages: [{ role: "tool" }] };
}

const db = new Database(join(dirname(setup.runsFile), "checkpoints.sqlite"));
const graph = new StateGraph(State)
  .addNode("model", model)
  .addNode("tool", tool)
  .addEdge(START, "model")
  .addConditionalEdges("model", ({ call }) => (call ? "tool" : END))
  .addEdge("tool", "model")
  .compile({ checkpointer: new SqliteSaver(db) });

process.on("message", async (prompt: Prompt) => {
  const thread = { configurable: { thread_id: prompt.session } };
  const wasInterrupted = (await graph.getState(thread)).next.length > 0;
  const input = wasInterrupted ? null : { prompt, round: 0, messages: [{ role: "user" }] };
  const options = { ...thread, recursionLimit: 100, durability: "sync" } as const;
  const { messages, applied } = await graph.invoke(input, options);
  const remembered = messages.filter(({ role }) => role === "user").length;
  process.send?.({ remembered, applied: Object.values(applied).flat() } satisfies Answer);
});
process.send?.("ready");
