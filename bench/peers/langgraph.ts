// LangGraph's documented agent loop, with its SQLite saver. Each checkpoint is written before the
// next step. The saver does not sync, so a power cut can lose the last checkpoints.

import { join } from "node:path";
import { AIMessage } from "@langchain/core/messages";
import { tool } from "@langchain/core/tools";
import { MessagesAnnotation, START, StateGraph } from "@langchain/langgraph";
import { ToolNode, toolsCondition } from "@langchain/langgraph/prebuilt";
import { SqliteSaver } from "@langchain/langgraph-checkpoint-sqlite";
import { z } from "zod";
import { inService, oneByOne, shortRounds, usualRounds } from "../suite/load.ts";
import { Database } from "../suite/sqlite.ts";
import {
  assertValid,
  diskMb,
  type Figures,
  intervals,
  median,
  payload,
  rounds,
} from "../suite/timing.ts";

/** Runs a turn in a new thread, and returns the times at which the model was asked. */
type Turn = () => Promise<number[]>;

async function withAgent(
  folder: string,
  count: number,
  work: (turn: Turn) => Promise<Figures>,
): Promise<Figures> {
  const times = new Map<unknown, number[]>();
  const model = ({ messages }: typeof MessagesAnnotation.State): { messages: AIMessage[] } => {
    const round = times.get(messages[0]?.content)?.push(performance.now()) ?? 0;
    const calls =
      round > count ? [] : [{ id: `call${round}`, name: "note", args: { text: payload } }];
    return { messages: [new AIMessage({ content: "", tool_calls: calls })] };
  };
  const note = tool(({ text }) => text, { name: "note", schema: z.object({ text: z.string() }) });
  const db = new Database(join(folder, "checkpoints.sqlite"));
  const graph = new StateGraph(MessagesAnnotation)
    .addNode("model", model)
    .addNode("tools", new ToolNode([note]))
    .addEdge(START, "model")
    .addConditionalEdges("model", toolsCondition)
    .addEdge("tools", "model")
    .compile({ checkpointer: new SqliteSaver(db) });
  const turn: Turn = async () => {
    const thread = String(times.size);
    times.set(thread, []);
    const { messages } = await graph.invoke(
      { messages: [{ role: "user", content: thread }] },
      { configurable: { thread_id: thread }, recursionLimit: 3 * count, durability: "sync" },
    );
    const results = messages.filter(({ content }) => content === payload);
    assertValid(results.length === count, "the tool did not run");
    return times.get(thread) ?? [];
  };
  const figures = await work(turn);
  const threads = db.prepare("SELECT count(DISTINCT thread_id) FROM checkpoints").pluck().get();
  assertValid(threads === times.size, "a thread was not saved");
  db.close();
  return { ...figures, diskMb: diskMb(folder) };
}

export function turns(folder: string): Promise<Figures> {
  return withAgent(folder, shortRounds, inService);
}

export function usualTurn(folder: string): Promise<Figures> {
  return withAgent(folder, usualRounds, oneByOne);
}

export function longTurn(folder: string): Promise<Figures> {
  return withAgent(folder, rounds, async (turn) => ({ roundMs: median(intervals(await turn())) }));
}
