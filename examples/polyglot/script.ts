// Stands in for a model. It hands its prompt to the Python tool and to the Go tool.
import type { Script } from "logos-harness";

const script: Script = ({ prompt: text, round, results }) =>
  round === 0
    ? { calls: ["count_words", "checksum"].map((name) => ({ name, args: { text } })) }
    : results.map(({ name, text }) => `${name}: ${text}`).join("\n");

export default script;
