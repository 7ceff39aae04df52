// Installs the Debian package of each command that is named as an argument and is missing. That needs
// root and apt-get. A command that is still missing is reported, and fails the script in CI.
import { spawnSync } from "node:child_process";

/** @type {Record<string, string>} */
const packageOf = { go: "golang-go", pip3: "python3-pip", psql: "postgresql" };

/** @param {string} command */
function isInstalled(command) {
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
    .flatMap((command) => (isInstalled(command) ? [] : (packageOf[command] ?? command)));

const wanted = missing();
if (wanted.length > 0 && process.getuid?.() === 0 && isInstalled("apt-get")) {
  console.error(`Installing ${wanted.join(", ")}.`);
  apt("update");
  apt("install", "-y", "--no-install-recommends", ...wanted);
}

const lacking = wanted.length > 0 ? missing().join(" ") : "";
if (lacking) {
  console.error(`Not installed: ${lacking}. On Debian: sudo apt-get install ${lacking}`);
  process.exitCode = process.env.CI ? 1 : 0;
}
