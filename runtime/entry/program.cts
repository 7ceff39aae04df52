// Starts a bundled program from V8's cached compilation of it, because Node has no such cache
// before version 22. Each file that the build writes to `dist/programs/` calls `load`.
import fs = require("node:fs");
import path = require("node:path");
import vm = require("node:vm");

/** The exports of `zod.bundle`, by the names that they are required under. */
let zod: Record<string, unknown> | undefined;

/** Compiles a bundle, and returns the function that runs it and returns its exports. */
function load(file: string): () => unknown {
  const source = `(function (require, module, __dirname) {${fs.readFileSync(file, "latin1")}\n})`;
  const cache = `${file}.${process.versions.v8}.${process.arch}.cache`;
  const cachedData = fs.existsSync(cache) ? fs.readFileSync(cache) : undefined;
  const script = new vm.Script(source, { filename: file, cachedData });
  if (!cachedData) writeCache(source, cache);
  return () => run(script, path.dirname(file));
}

function run(script: vm.Script, folder: string): unknown {
  const module = { exports: {} };
  const find = (id: string): unknown => {
    if (id !== "zod" && id !== "zod/mini") return require(id);
    zod ??= load(path.join(folder, "zod.bundle"))() as Record<string, unknown>;
    return zod[id];
  };
  script.runInThisContext()(find, module, folder);
  return module.exports;
}

function writeCache(source: string, cache: string): void {
  const draft = `${cache}.${process.pid}`;
  try {
    fs.writeFileSync(draft, "");
    const v8: typeof import("node:v8") = require("node:v8");
    // Compile every function, and not only those that this process will call.
    v8.setFlagsFromString("--no-lazy");
    const whole = new vm.Script(source);
    v8.setFlagsFromString("--lazy");
    fs.writeFileSync(draft, whole.createCachedData());
    fs.renameSync(draft, cache);
  } catch {
    // If the folder cannot be written, each start is only a little slower.
  }
}

export = { load };
