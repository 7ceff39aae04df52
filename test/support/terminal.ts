import { spawn } from "node:child_process";
import { once } from "node:events";
import { cli } from "./project.ts";

const pty = "import pty, sys; sys.exit(pty.spawn(sys.argv[1:]) >> 8)";

/** Runs `logos` on a terminal, types each answer once its cue is shown, and returns the exit code. */
export async function runInTerminal(app, args, exchanges, env = {}) {
  const child = spawn("python3", ["-c", pty, process.execPath, cli, ...args], {
    cwd: app.folder,
    env: { ...process.env, ...env },
  });
  const closed = once(child, "close");
  let screen = "";
  child.stdout.on("data", (text) => {
    screen += text;
  });
  for (const [shown, typed] of exchanges) {
    while (!screen.includes(shown)) await once(child.stdout, "data");
    screen = screen.slice(screen.indexOf(shown) + shown.length);
    child.stdin.write(typed);
  }
  return (await closed)[0];
}
