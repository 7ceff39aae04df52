// Stands in for a model, so that the project runs with no key. It notes down whatever it is told,
// and then writes the note to a file.
import type { Script } from "logos-harness";

const script: Script = ({ prompt, round, results: [result] }) => {
  if (round === 0) return { calls: [{ name: "add_note", args: { text: prompt } }] };
  if (!result || result.failed) return `I could not keep that. ${result?.text}`;
  const { count, path } = JSON.parse(result.text);
  if (round === 2) return `Kept as note ${/\d+/.exec(path)}: ${prompt}`;
  const file = { path: `notes/${count}.txt`, content: `${prompt}\n` };
  return { calls: [{ name: "write_file", args: file }] };
};

export default script;
