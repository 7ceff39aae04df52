import type { Coverage } from "../../steps/coverage.ts";
import { oneLine, print } from "../output.ts";

const listChars = 600;

export function printCoverage(coverage: Coverage): void {
  for (const [what, { reached, missed }] of Object.entries(coverage)) {
    const all = reached.length + missed.length;
    if (all > 0)
      print(
        `Reached ${reached.length} of ${all} ${what}${reached.length > 0 ? ":" : "."} ${oneLine(reached.join(", "), listChars)}`.trim(),
      );
    if (missed.length > 0) print(`  Not reached: ${oneLine(missed.join(", "), listChars)}`);
  }
}
