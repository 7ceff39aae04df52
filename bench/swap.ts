// Measures how much an unrelated session slows while a provider with 20 dependents is being
// replaced.
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type Logos, start } from "logos-harness";
import { quantile } from "./suite/timing.ts";

const dependents = 20;
const swaps = 10;
const warmUpTurns = 200;

const folder = mkdtempSync(join(tmpdir(), "logos-swap-"));

function write(name: string, exported: string): string {
  const file = join(folder, `${name}.js`);
  writeFileSync(file, `export default ${exported};\n`);
  return file;
}

function plugin(name: string, run: string, needs: string[] = []): [string, string] {
  const tools = `{ ${name}: { effect: "read", run: ${run} } }`;
  return [name, write(name, `{ needs: ${JSON.stringify(needs)}, tools: ${tools} }`)];
}

async function measure(logos: Logos): Promise<object> {
  const session = logos.session();
  const timeTurnsDuring = async (work: Promise<unknown>): Promise<number[]> => {
    let going = true;
    const ended = work.finally(() => {
      going = false;
    });
    const times: number[] = [];
    while (going) {
      const began = performance.now();
      await session.prompt("Go");
      times.push(performance.now() - began);
    }
    await ended;
    return times;
  };
  for (let turn = 0; turn < warmUpTurns; turn += 1) await session.prompt("Go");
  const [calm, swapping]: [number[], number[]] = [[], []];
  // Alternate, so that any drift in the machine or the session affects both alike.
  for (let swap = 0; swap < swaps; swap += 1) {
    calm.push(...(await timeTurnsDuring(sleep(500))));
    swapping.push(...(await timeTurnsDuring(logos.swap("rates"))));
  }
  const ratio = (share: number): number =>
    Number((quantile(swapping, share) / quantile(calm, share)).toFixed(2));
  return { turns: [calm.length, swapping.length], median: ratio(0.5), p99: ratio(0.99) };
}

const users = Array.from({ length: dependents }, (_, i) =>
  plugin(`use${i}`, '(_, ctx) => ctx.call("rates")', ["rates"]),
);
const script = write("script", '({ round }) => (round ? "Done." : { calls: [{ name: "ping" }] })');
const logos = await start({
  home: join(folder, ".logos"),
  model: { provider: "scripted", script },
  plugins: Object.fromEntries([plugin("rates", "() => 1"), plugin("ping", "() => 1"), ...users]),
});
try {
  console.log(JSON.stringify(await measure(logos)));
} finally {
  await logos.close();
  rmSync(folder, { recursive: true });
}
