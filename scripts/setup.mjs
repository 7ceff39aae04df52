// Installs and builds whatever is out of date, so that `npm start` and `npm test` work on a fresh
// clone. The script writes only to stderr, because the command that follows may be printing JSON.
// --build-only skips the install, --no-build skips the build, and --peers also installs the packages
// that the benchmarks compare with.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

// npm runs `prepare` in any folder that it links to. An installed copy is built already, and has no source.
if (!existsSync("tsconfig.build.json")) process.exit(0);

/** @param {string} command */
function run(command) {
  const { status } = spawnSync(command, { shell: true, stdio: ["ignore", 2, 2] });
  if (status === 0) return;
  console.error(`Set-up failed at: ${command}`);
  process.exit(1);
}

/**
 * Runs `work` unless the files in `inputs` are unchanged since it last succeeded.
 *
 * @param {string} stamp The file that holds the digest of the inputs that `work` last succeeded on.
 * @param {string[]} inputs
 * @param {() => void} work
 */
function whenChanged(stamp, inputs, work) {
  const hash = createHash("sha256");
  for (const file of inputs) hash.update(file).update(readFileSync(file));
  const digest = hash.update(process.versions.modules).digest("hex");
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === digest) return;
  work();
  writeFileSync(stamp, digest);
}

/** @type {{ include: string[] }} */
const { include } = JSON.parse(readFileSync("tsconfig.build.json", "utf8"));

/** @param {string[]} folders */
function filesIn(folders) {
  return folders.flatMap((folder) =>
    readdirSync(folder, { recursive: true, encoding: "utf8" })
      .filter((file) => /\.(c?tsx?|css|mjs)$/.test(file))
      .map((file) => join(folder, file)),
  );
}

// npm passes --global on to the install that should have brought a git URL its build tools.
if (process.argv.includes("--build-only") && !existsSync("node_modules/typescript")) {
  console.error(
    "The build tools are not installed. npm leaves them out of a global install from git, so " +
      "install the tarball instead: `npm run setup && npm pack`, in a clone, makes it.",
  );
  process.exit(1);
}

if (!process.argv.includes("--build-only")) {
  whenChanged("node_modules/.installed", ["package-lock.json"], () => {
    console.error("Installing dependencies. SQLite may need a minute or two to compile.");
    // The tests load packages of AI SDK 7, which ask for Node 22. npm would warn of each on Node 20.
    run("npm install --include=dev --no-save --no-audit --no-fund --loglevel=error");
    // A native module left by another version of Node would otherwise fail at first use.
    run(`node -e "new (require('better-sqlite3'))(':memory:')" || npm rebuild better-sqlite3`);
  });
}

if (process.argv.includes("--peers")) {
  whenChanged("bench/peers/node_modules/.installed", ["bench/peers/package-lock.json"], () =>
    run("npm ci --prefix bench/peers --ignore-scripts --no-audit --no-fund"),
  );
}

if (process.argv.includes("--no-build")) process.exit(0);

whenChanged(
  "dist/.built",
  [
    "tsconfig.json",
    "tsconfig.build.json",
    "package-lock.json",
    ...filesIn(["scripts"]),
    ...filesIn(include),
  ],
  () => {
    rmSync("dist", { recursive: true, force: true });
    run("npm run -s build");
  },
);
