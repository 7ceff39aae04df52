import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";

import Jiti = require("jiti");

import * as xstate from "xstate";
import * as zod from "zod";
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
  const own = zodOf(file);
  const { major, minor, patch } = zod.core.version;
  // The copy that this program was built with is loaded already, and reading one takes 80 ms.
  const loaded = (!own || own === `${major}.${minor}.${patch}`) && { zod };
  const jiti = Jiti.createJiti(file, {
    fsCache: join(home, "cache"),
    moduleCache: !afresh,
    interopDefault: true,
    virtualModules: { "logos-harness": api, xstate, ...loaded },
    alias: own ? {} : { zod: dirname(createRequire(import.meta.url).resolve("zod/package.json")) },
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

/** The version of the project's own zod, if it has one. */
function zodOf(file: string): string | undefined {
  try {
    return createRequire(file)("zod/package.json").version;
  } catch {
    return undefined;
  }
}

function placeOf(error: unknown, file: string): string {
  const [, after = ""] = (error instanceof Error ? (error.stack ?? "") : "").split(`${file}:`);
  const line = /^\d+/.exec(after)?.[0];
  return line ? `${file}:${line}` : file;
}
