import type { ScriptedReply, ScriptView } from "../../actors/model/scripted.ts";

type Call = { name: string; args: object };

/**
 * A scripted model. The prompt lists rounds of calls to make, and the last reply lists their
 * results. If it is offered a tool search, each round also searches for its first tool.
 */
export default function followPrompt({
  prompt,
  round,
  messages,
  tools,
}: ScriptView): ScriptedReply {
  const calls: Call[] | undefined = JSON.parse(prompt)[round];
  if (calls) return { calls: tools.includes("search_tools") ? throughSearch(calls) : calls };
  const turn = messages.slice(messages.findLastIndex(({ role }) => role === "user"));
  const results = turn.flatMap((message) => (message.role === "tool" ? message.results : []));
  return JSON.stringify(
    results.filter(({ name }) => name !== "search_tools").map(({ text }) => text),
  );
}

function throughSearch(calls: Call[]): Call[] {
  return [
    { name: "search_tools", args: { query: calls[0]?.name } },
    ...calls.map(({ name, args }) => ({ name: "call_tool", args: { name, arguments: args } })),
  ];
}
