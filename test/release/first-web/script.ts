import type { Script } from "logos-harness";

/** Stands in for the model: whatever it is told, it brews three cups. */
const script: Script = ({ round, results }) =>
  round < 3
    ? { text: `Brewing cup ${round + 1}.`, calls: [{ name: "brew" }] }
    : `That makes ${results[0]?.text} in all.`;

export default script;
