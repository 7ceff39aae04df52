// Preloaded by `--profile`. Records a CPU profile of this process and of each Node that it starts.
const { ChildProcess } = require("node:child_process");
const { writeFileSync } = require("node:fs");
const { Session } = require("node:inspector");
const { join } = require("node:path");

const folder = process.env.BENCH_PROFILES ?? ".";

// Node 20 refuses --cpu-prof in NODE_OPTIONS, and Logos would not pass that on in any case.
/** @typedef {{ file: string, args: string[], envPairs: string[] }} Spawning */
const child = /** @type {{ spawn(options: Spawning): unknown }} */ (
  /** @type {unknown} */ (ChildProcess.prototype)
);
const { spawn } = child;
child.spawn = function (options) {
  if (options.file === process.execPath) {
    options.args.splice(1, 0, "--require", __filename);
    options.envPairs.push(`BENCH_PROFILES=${folder}`);
  }
  return spawn.call(this, options);
};

const session = new Session();
session.connect();
session.post("Profiler.enable");
session.post("Profiler.start");
process.on("exit", () =>
  session.post("Profiler.stop", (_, { profile }) => {
    const name = `${process.title.replace(/\W+/g, "-").slice(-40)}-${process.pid}.cpuprofile`;
    writeFileSync(join(folder, name), JSON.stringify(profile));
  }),
);
