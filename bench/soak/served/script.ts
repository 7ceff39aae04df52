// A slow model, which asks for one payment under the prompt's text, and then says how that ended.
import { setTimeout as sleep } from "node:timers/promises";
import type { Script } from "logos-harness";

const script: Script = async ({ prompt, results: [result] }) => {
  await sleep(1000 + 2000 * Math.random());
  if (!result) return { text: "Paying.", calls: [{ name: "pay", args: { reference: prompt } }] };
  return `${prompt}: ${result.text}`;
};

export default script;
