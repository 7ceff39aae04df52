// Some tests need a program that npm does not install. Without the program they are skipped, with a
// note on how to install it. In CI they fail, so that a suite cannot go unrun without anyone noticing.
import { spawnSync } from "node:child_process";

const debianPackages = { go: "golang-go", unshare: "util-linux" };

/** Returns whether the tests that need the program `name` can run. In CI it throws if they cannot. */
export function hasProgram(name: string, command = name): boolean {
  if (spawnSync(command, [name === "go" ? "version" : "--version"]).status === 0) return true;
  const advice = `On Debian: sudo apt-get install ${debianPackages[name] ?? name}`;
  if (process.env.CI) throw new Error(`${name} is not installed, and CI needs it. ${advice}`);
  process.stderr.write(`Skipping the tests that need ${name}. ${advice}\n`);
  return false;
}
