import { spawn } from "node:child_process";
import { once } from "node:events";
import { cli } from "./project.ts";

const pty = "import pty, sys; sys.exit(pty.spawn(sys.argv[1:]) >> 8)";

/** Runs `logos run` on a terminal, types each answer once its cue is shown, and returns the exit code. */
export async function runInTerminal(app, args, exchanges) {
  const child = spawn("python3", ["-c", pty, process.execPath, cli, "run", ...args], {
    cwd: app.folder,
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
