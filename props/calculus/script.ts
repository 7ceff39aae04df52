import type { ScriptedReply, ScriptView } from "../../actors/model/scripted.ts";

/**
 * A scripted model. The prompt lists rounds of calls to make, and the last reply lists their
 * results.
 */
export default function followPrompt({ prompt, round, messages }: ScriptView): ScriptedReply {
  const calls = JSON.parse(prompt)[round];
  if (calls) return { calls };
  const turn = messages.slice(messages.findLastIndex(({ role }) => role === "user"));
  const results = turn.flatMap((message) => (message.role === "tool" ? message.results : []));
  return JSON.stringify(results.map(({ text }) => text));
}
