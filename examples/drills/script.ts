// Stands in for a model. It calls the tools that its prompt names, one in each round.
import type { Script } from "logos-harness";

const script: Script = ({ session, turn, round, prompt }) => {
  const name = prompt.split(" ")[round];
  return name ? { calls: [{ name, args: { order: `${session}.${turn}.${round}` } }] } : "Done.";
};

export default script;
