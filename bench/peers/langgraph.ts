import { join } from "node:path";
import { AIMessage } from "@langchain/core/messages";
import { tool } from "@langchain/core/tools";
import { MessagesAnnotation, START, StateGraph } from "@langchain/langgraph";
import { ToolNode, toolsCondition } from "@langchain/langgraph/prebuilt";
import { SqliteSaver } from "@langchain/langgraph-checkpoint-sqlite";
import { z } from "zod";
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

/**
 * Runs LangGraph's documented agent loop. Each checkpoint is written before the next step, and not
 * synced.
 */
export async function turn(folder: string): Promise<Figures> {
  const times: number[] = [];
  const model = (): { messages: AIMessage[] } => {
    const round = times.push(performance.now());
    const calls =
      round > rounds ? [] : [{ id: `call${round}`, name: "note", args: { text: payload } }];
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
  const { messages } = await graph.invoke(
    { messages: [{ role: "user", content: "Go" }] },
    { configurable: { thread_id: "1" }, recursionLimit: 3 * rounds, durability: "sync" },
  );
  assertValid(messages.at(-2)?.content === payload, "the tool did not run");
  db.close();
  return { roundMs: median(intervals(times)), diskMb: diskMb(folder) };
}
