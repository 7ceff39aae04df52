import { existsSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

/** Waits while the file pauses/NAME exists, so that the demo can kill at the worst moment. */
export async function pause(name: string): Promise<void> {
  const file = `pauses/${name}`;
  if (existsSync(file)) writeFileSync(`${file}.reached`, "");
  while (existsSync(file)) await sleep(5);
}

/** Takes a second while the file pauses/slow exists, so that a person can follow the demo. */
export async function dawdle(): Promise<void> {
  if (existsSync("pauses/slow")) await sleep(1000);
}
