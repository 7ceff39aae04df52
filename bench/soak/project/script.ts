// A slow model, which asks for as many payments as the prompt says, one in each round.

import { setTimeout as sleep } from "node:timers/promises";
import type { Script } from "logos-harness";

const script: Script = async ({ session, prompt, round }) => {
  await sleep(2000);
  if (round === Number(prompt)) return "Paid.";
  return { calls: [{ name: "pay", args: { reference: `${session} ${round}` } }] };
};

export default script;
