import { execFileSync, spawnSync } from "node:child_process";
import { join } from "node:path";
import { fixture, root } from "./project.ts";

function installed(command, versionFlag, debianPackage) {
  if (spawnSync(command, [versionFlag]).status === 0) return true;
  const advice = `On Debian: sudo apt-get install ${debianPackage}`;
  if (process.env.CI) throw new Error(`${command} is not installed. ${advice}`);
  process.stderr.write(
    `Skipping the conformance, load and example tests that need ${command}. ${advice}\n`,
  );
  return false;
}

export const has = {
  node: true,
  python: installed("python3", "--version", "python3"),
  go: installed("go", "version", "golang-go"),
};

export const languages = Object.keys(has);

/** Itself, since a version manager's shim takes longer to start than it does. */
const python =
  has.python &&
  execFileSync("python3", ["-c", "import sys; print(sys.executable)"], { encoding: "utf8" }).trim();

let goPeer;
function builtGoPeer() {
  if (goPeer) return goPeer;
  // One for each worker, since a program cannot be run while it is being written.
  goPeer = join(root, `node_modules/.cache/go-peer-${process.env.VITEST_POOL_ID}`);
  execFileSync("go", ["build", "-buildvcs=false", "-o", goPeer, "."], {
    cwd: fixture("conformance"),
  });
  return goPeer;
}

/** The config of the conformance fixture in one language. Its tools are named `${prefix}echo` and so on. */
export function peerIn(language, world, prefix = "") {
  const env = { ...world.env, PREFIX: prefix };
  if (language === "node") return { path: fixture("conformance/peer.ts"), env };
  if (language === "go") return { command: builtGoPeer(), env };
  return { command: python, args: [fixture("conformance/peer.py")], env };
}

/** One plugin for each installed language, which is also its name and its tools' prefix. */
export function allPeers(world) {
  const present = languages.filter((language) => has[language]);
  return Object.fromEntries(
    present.map((language) => [language, peerIn(language, world, `${language}_`)]),
  );
}
