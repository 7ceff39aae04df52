// A model that asks for one payment under the reference in its prompt, and never asks again.
import { setTimeout as sleep } from "node:timers/promises";
import type { Script } from "logos-harness";

const script: Script = async ({ prompt, results: [result] }) => {
  await sleep(300 * Math.random());
  const reference = /(slot|delivery)=[\w:.-]+/.exec(prompt)?.[0];
  return result ? result.text : { calls: [{ name: "pay", args: { reference } }] };
};

export default script;
