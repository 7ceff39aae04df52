// Times a property on `examples/refund`, beside a drill that plays one such case on real processes.
// The first search includes loading and V8's warm-up, as a user's first test would.
import { cpSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { propertyOptions, testing } from "./finders.ts";

const folder = mkdtempSync(join(tmpdir(), "logos-speed-"));
cpSync(fileURLToPath(new URL("../../examples/refund", import.meta.url)), folder, {
  recursive: true,
});
const config = join(folder, "logos.json");

async function secondsOf(work: () => Promise<unknown>): Promise<number> {
  const startedAt = performance.now();
  await work();
  return (performance.now() - startedAt) / 1000;
}

async function search(seed: number): Promise<number> {
  let cases = 0;
  const seconds = await secondsOf(async () => {
    const report = await testing.checkAgent({ ...propertyOptions("refund", folder), seed });
    if (report.failure) throw new Error(JSON.stringify(report.failure));
    cases = report.cases;
  });
  return cases / seconds;
}

async function passThreeDays(): Promise<void> {
  const system = await testing.simulate({ config });
  await system.play({ prompt: "A2" });
  const { state } = await system.advance(3 * 86_400_000);
  await system.close();
  if (state !== "declined") throw new Error(`The refund ended in ${state}.`);
}

try {
  const [firstTest, nextTest] = [await secondsOf(passThreeDays), await secondsOf(passThreeDays)];
  const rates = [await search(1), await search(2), await search(3)];
  const steps = [{ prompt: "A2" }, { send: "approve" }, { kill: "harness" }, { send: "withdraw" }];
  const drill = await secondsOf(() => testing.drill({ config, steps }));
  const ms = (seconds: number): string => `${Math.round(seconds * 1000)} ms`;
  console.log(`A test of a timer of three days: ${ms(firstTest)}, and then ${ms(nextTest)}`);
  console.log(
    `Cases a second, in three searches: ${rates.map((rate) => rate.toFixed(1)).join(", ")}`,
  );
  console.log(
    `One case in a drill: ${ms(drill)}, or ${Math.round(drill * (rates[0] ?? 0))} times as long`,
  );
} finally {
  rmSync(folder, { recursive: true, force: true });
}
