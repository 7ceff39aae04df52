import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { hasProgram } from "./programs.ts";
import { fixture, root } from "./project.ts";

export const has = { node: true, python: hasProgram("python3"), go: hasProgram("go") };

export const languages = Object.keys(has);

/** The path of the interpreter itself. A version manager's shim takes longer to start than Python. */
const python =
  has.python &&
  execFileSync("python3", ["-c", "import sys; print(sys.executable)"], { encoding: "utf8" }).trim();

let goPeer;
function builtGoPeer() {
  if (goPeer) return goPeer;
  // Each worker builds its own copy, because a program cannot be run while it is being written.
  goPeer = join(root, `node_modules/.cache/go-peer-${process.env.VITEST_POOL_ID}`);
  execFileSync("go", ["build", "-buildvcs=false", "-o", goPeer, "."], {
    cwd: fixture("conformance"),
  });
  return goPeer;
}

/** Returns the config of the conformance plugin in one language. Its tools' names begin with `prefix`. */
export function peerIn(language, world, prefix = "") {
  const env = { ...world.env, PREFIX: prefix };
  if (language === "node") return { path: fixture("conformance/peer.ts"), env };
  if (language === "go") return { command: builtGoPeer(), env };
  return { command: python, args: [fixture("conformance/peer.py")], env };
}

/** Returns a plugin for each installed language. The language is its name, and its tools' prefix. */
export function allPeers(world) {
  const present = languages.filter((language) => has[language]);
  return Object.fromEntries(
    present.map((language) => [language, peerIn(language, world, `${language}_`)]),
  );
}

/** Returns how to run Python with a package that `scripts/python-packages.mjs` has installed, if it has. */
export function pythonWith(name) {
  const folder = join(root, "node_modules/.cache/python", name);
  return (
    python &&
    (process.env.CI || existsSync(folder)) && {
      command: python,
      env: { ...process.env, PYTHONPATH: folder },
    }
  );
}
