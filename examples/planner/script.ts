import type { Script } from "logos-harness";

/** Stands in for the model in all three of its jobs. */
const script: Script = ({ schema, tools, prompt, results: [result] }) => {
  if (schema) return JSON.stringify({ tasks: prompt.match(/(?<= )[A-Z]\w+/g) });
  if (tools.length === 0) return prompt.slice(prompt.indexOf("\n") + 1);
  if (!result) return { calls: [{ name: "note_river", args: { city: prompt } }] };
  if (result.failed) throw new Error(`it knows nothing of ${prompt}`);
  return `${prompt} is on ${result.text}.`;
};

export default script;
