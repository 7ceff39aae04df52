// Installs the Debian packages behind the commands named as arguments, where that is possible.
import { spawnSync } from "node:child_process";

/** @type {Record<string, string>} */
const packageOf = { go: "golang-go", psql: "postgresql" };

/** @param {string} command */
function present(command) {
  const args = [command === "go" ? "version" : "--version"];
  return spawnSync(command, args, { stdio: "ignore" }).status === 0;
}

/** @param {string[]} args */
function apt(...args) {
  const env = { ...process.env, DEBIAN_FRONTEND: "noninteractive" };
  spawnSync("apt-get", ["-qq", ...args], { env, stdio: ["ignore", "ignore", 2] });
}

const missing = () =>
  process.argv
    .slice(2)
    .flatMap((command) => (present(command) ? [] : (packageOf[command] ?? command)));

const wanted = missing();
if (wanted.length > 0 && process.getuid?.() === 0 && present("apt-get")) {
  console.error(`Installing ${wanted.join(", ")}.`);
  apt("update");
  apt("install", "-y", "--no-install-recommends", ...wanted);
}

const lacking = wanted.length > 0 ? missing().join(" ") : "";
if (lacking) {
  console.error(`Not installed: ${lacking}. On Debian: sudo apt-get install ${lacking}`);
  process.exitCode = process.env.CI ? 1 : 0;
}
