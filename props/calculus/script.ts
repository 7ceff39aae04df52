import type { ScriptedReply, ScriptView } from "../../actors/model/scripted.ts";

/** A stand-in for the model. Its prompt lists rounds of calls, and it ends with their results. */
export default function obey({ prompt, round, messages }: ScriptView): ScriptedReply {
  const calls = JSON.parse(prompt)[round];
  if (calls) return { calls };
  const turn = messages.slice(messages.findLastIndex(({ role }) => role === "user"));
  const results = turn.flatMap((message) => (message.role === "tool" ? message.results : []));
  return JSON.stringify(results.map(({ text }) => text));
}
