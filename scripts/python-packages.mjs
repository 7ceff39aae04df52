// Installs the Python packages that are named as arguments, each in a folder of its own under node_modules,
// for the tests that use a Python client. One that cannot be installed fails the script only in CI.
import { spawnSync } from "node:child_process";
import { existsSync, renameSync, rmSync } from "node:fs";
import { fileURLToPath } from "node:url";

for (const name of process.argv.slice(2)) {
  const folder = fileURLToPath(new URL(`../node_modules/.cache/python/${name}`, import.meta.url));
  if (existsSync(folder)) continue;
  // The folder gets its name only once it is whole, so an interrupted install is made again.
  const partial = `${folder}.partial`;
  rmSync(partial, { recursive: true, force: true });
  const args = [
    "-m",
    "pip",
    "install",
    "--quiet",
    "--no-warn-conflicts",
    "--disable-pip-version-check",
    "--target",
    partial,
    name,
  ];
  const env = { ...process.env, PIP_ROOT_USER_ACTION: "ignore" };
  if (spawnSync("python3", args, { env, stdio: ["ignore", 2, 2] }).status === 0)
    renameSync(partial, folder);
  else {
    console.error(`Not installed: Python's ${name}. That needs python3 with pip.`);
    process.exitCode = process.env.CI ? 1 : 0;
  }
}
