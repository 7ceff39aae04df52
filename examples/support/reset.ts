import { rmSync } from "node:fs";
import { join } from "node:path";

/** Empties the bank before a drill. */
export default ({ folder }: { folder: string }): void =>
  rmSync(join(folder, "bank.txt"), { force: true });
