import { rmSync } from "node:fs";
import { join } from "node:path";

/** Removes the servers. The fleet's mount makes them again, at 1.0. */
export default ({ folder }: { folder: string }): void =>
  rmSync(join(folder, "servers"), { recursive: true, force: true });
