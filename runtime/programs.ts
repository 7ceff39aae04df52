import { fileURLToPath } from "node:url";

/** Returns the file that starts one of the programs that the build makes from `entry/`. */
export function programFile(
  name:
    | "supervisor"
    | "child"
    | "leader"
    | "plugin-check"
    | "agent-check"
    | "system-check"
    | "simulator",
): string {
  return fileURLToPath(new URL(`../programs/${name}.cjs`, import.meta.url));
}
