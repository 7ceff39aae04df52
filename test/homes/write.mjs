// Writes a home, and the world around it, for a new format: npm run home -- format-2
import { execFileSync, spawn } from "node:child_process";
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

const here = fileURLToPath(new URL(".", import.meta.url));
const target = join(here, process.argv[2] ?? "");
if (existsSync(target)) throw new Error(`Name a new folder. ${target} must stay as it is.`);
const folder = mkdtempSync(join(tmpdir(), "logos-home-"));
cpSync(join(here, "project"), folder, { recursive: true });
process.chdir(folder);

const command = (args) => [join(here, "../../dist/programs/logos.cjs"), ...args, "--home", "home"];
const logos = (...args) => execFileSync(process.execPath, command(args));

logos("mount", "shop", "shop.mjs");
logos("send", "chart", '{"type": "prompt", "text": "Go"}', "--config", "chart.json");
logos("run", "count reserve pay write_file", "--session", "done");
logos("run", "count reserve", "--session", "undone");
logos("undo", "undone");
logos("fork", "done", "--as", "fork");

// The last three are left to a system that is then killed whole.
writeFileSync("hold", "");
const start = (...args) => spawn(process.execPath, command(args), { stdio: "ignore" });
const commands = [];
for (const [session, tool] of Object.entries({ reserving: "reserve", paying: "pay" })) {
  commands.push(start("run", `count ${tool}`, "--session", session));
  for (let tries = 0; !existsSync(`held-${tool}`) && tries < 600; tries += 1) await sleep(50);
  rmSync(`held-${tool}`);
}
await new Promise((exit) => start("run", "ship", "--session", "asking").on("exit", exit));
const { supervisor, children } = JSON.parse(readFileSync("home/system.json", "utf8"));
for (const signal of ["SIGSTOP", "SIGKILL"])
  for (const { pid } of [...commands, supervisor, ...children]) process.kill(pid, signal);
rmSync("hold");

// Reading a table folds its write-ahead log into it.
logos("verify");
const kept = /^home(\/(sessions|plugins|assembly|events)(\/.*\.(sqlite|jsonl))?)?$/;
cpSync(".", target, { recursive: true, filter: (path) => !/^home/.test(path) || kept.test(path) });
rmSync(folder, { recursive: true });
