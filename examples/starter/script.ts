// Stands in for a model, so that the project runs with no key. It notes down whatever it is told.
import type { Script } from "logos-harness";

const script: Script = ({ prompt, round, results: [result] }) => {
  if (round === 0) return { calls: [{ name: "add_note", args: { text: prompt } }] };
  if (!result || result.failed) return `I could not keep that. ${result?.text}`;
  return `Kept as note ${JSON.parse(result.text).count}: ${prompt}`;
};

export default script;
