import type { Script } from "logos-harness";

/** Stands in for the model, whose one job here is to find the order's number in the request. */
const script: Script = ({ prompt }) => JSON.stringify({ order: /\b[A-Z]\d+\b/.exec(prompt)?.[0] });

export default script;
