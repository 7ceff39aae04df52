// The entry point of the `logos` command. It runs the command, and turns an error into a message
// and an exit code.
import { CommanderError } from "commander";
import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import { program } from "./commands.ts";
import { printErr } from "./output.ts";

function exitCodeFor(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  if (hasCode(error, "approval_required", "settlement_required")) {
    printErr(error.message);
    return 3;
  }
  const hint = error instanceof LogosError ? "" : " Add --debug to see where.";
  const stack = program.opts().debug && error instanceof Error && error.stack;
  printErr(`error: ${stack || messageOf(error) + hint}`);
  return hasCode(error, "bad_usage", "bad_config") ? 2 : 1;
}

// A reader that leaves early, such as `head`, must not end a turn. Any other write error is a
// failure.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  if (error.code !== "EPIPE" && !process.exitCode) process.exitCode = exitCodeFor(error);
});
process.stderr.on("error", () => {});

program
  .parseAsync()
  .catch((error) => {
    process.exitCode = exitCodeFor(error);
  })
  .finally(async () => (await import("./project.ts")).closeTranscript());
