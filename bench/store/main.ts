// Measures how the store's costs grow with its size: `npm run bench:store -- [PATTERN]`. Each file
// in this folder that exports `measures` is run.
import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Comparison, StoreMeasure } from "./measure.ts";

const pattern = new RegExp(process.argv[2] ?? "", "i");
const here = new URL(".", import.meta.url);

function print({ what, unit, small, large, target }: Comparison): void {
  const [ratio, shown] = [large / small, (value: number) => Number(value.toPrecision(3))];
  const verdict = `${ratio <= target ? "meets" : "MISSES"} ${target}`;
  console.log(
    `| ${what} | ${shown(small)} ${unit} | ${shown(large)} ${unit} | ${shown(ratio)} | ${verdict} |`,
  );
}

console.log("| Measure | Small | Large | Ratio | Target |\n|---|---|---|---|---|");
for (const file of readdirSync(here).filter((name) => name !== "main.ts")) {
  const { measures = [] }: { measures?: StoreMeasure[] } = await import(new URL(file, here).href);
  for (const { run } of measures.filter(({ name }) => pattern.test(name))) {
    const folder = mkdtempSync(join(tmpdir(), "logos-bench-"));
    try {
      for (const comparison of await run(folder)) print(comparison);
    } finally {
      rmSync(folder, { recursive: true, force: true });
    }
  }
}
