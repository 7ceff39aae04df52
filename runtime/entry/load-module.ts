import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";

import Jiti = require("jiti");

import * as xstate from "xstate";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject } from "../../protocol/json.ts";
import * as api from "../index.ts";

interface Loading {
  /** In place of what the file holds now. */
  text?: string;
  /** The files that it imports are run again too, even if this process has run them before. */
  afresh?: boolean;
}

/** The default export of a user's TypeScript or JavaScript file. It needs no build or install. */
export async function loadModule(
  file: string,
  home: string,
  { text, afresh }: Loading = {},
): Promise<unknown> {
  const jiti = Jiti.createJiti(file, {
    fsCache: join(home, "cache"),
    moduleCache: !afresh,
    interopDefault: true,
    virtualModules: { "logos-harness": api, xstate },
    alias: zodFor(file),
  });
  try {
    // Forced, because jiti answers a failed native import by running the file a second time.
    const options = { filename: file, async: true, forceTranspile: true };
    const module: unknown = await jiti.evalModule(text ?? readFileSync(file, "utf8"), options);
    return (isObject(module) && module.default) || module;
  } catch (error) {
    const cause = messageOf(error)
      .replace(/\nRequire stack:.*/s, "")
      .replace(/\s+/g, " ")
      .trim();
    throw new LogosError("bad_config", `Cannot load ${placeOf(error, file)}: ${cause}`);
  }
}

/** The project's own zod if it has one, and otherwise ours. */
function zodFor(file: string): Record<string, string> {
  try {
    createRequire(file).resolve("zod");
    return {};
  } catch {
    return { zod: dirname(createRequire(import.meta.url).resolve("zod/package.json")) };
  }
}

function placeOf(error: unknown, file: string): string {
  const [, after = ""] = (error instanceof Error ? (error.stack ?? "") : "").split(`${file}:`);
  const line = /^\d+/.exec(after)?.[0];
  return line ? `${file}:${line}` : file;
}
