// The packages that a user's file can import with nothing installed. They are the copies that this
// process has already loaded, so each subpath shares its classes and state with the main module.
import { createRequire } from "node:module";
import * as xstate from "xstate";
import * as actions from "xstate/actions";
import * as actors from "xstate/actors";
import * as dev from "xstate/dev";
import * as graph from "xstate/graph";
import * as guards from "xstate/guards";
import * as zod from "zod";
import * as mini from "zod/mini";
import { type LogosError, toError } from "../../protocol/errors.ts";
import * as api from "../index.ts";
import { importNatively } from "./files.ts";
import { isProvidedPackage } from "./resolver.ts";

export const providedTesting = {
  drill: forward("drill"),
  checkPlugin: forward("checkPlugin"),
  simulate: forward("simulate"),
  checkAgent: forward("checkAgent"),
};

/**
 * The testing module is left out of the bundles, which every process would otherwise pay for. Its
 * compiled files have their own `LogosError`, so an error is thrown again as the provided class.
 */
function forward(name: string): (...args: unknown[]) => Promise<unknown> {
  return async (...args) => {
    const module = await importNatively(new URL("../testing.js", import.meta.url).href);
    return Reflect.get(
      module as object,
      name,
    )(...args).catch((error: LogosError) => {
      throw error?.name === "LogosError" ? toError(error) : error;
    });
  };
}

const modules = new Map<string, object>([
  ["logos-harness", api],
  ["logos-harness/testing", providedTesting],
  ["xstate", xstate],
  ["xstate/actions", actions],
  ["xstate/actors", actors],
  ["xstate/dev", dev],
  ["xstate/graph", graph],
  ["xstate/guards", guards],
  ["zod", zod],
  ["zod/v4", zod],
  ["zod/v4/core", zod.core],
  ["zod/locales", zod.locales],
  ["zod/v4/locales", zod.locales],
  ["zod/mini", mini],
  ["zod/v4-mini", mini],
  ["zod/v4/mini", mini],
]);

/** Returns a loaded module, the path of a file in Logos's own installation, or nothing. */
export type ModuleProvider = (specifier: string) => object | string | undefined;

/** zod is not provided if one of `entries` has another version of it installed. */
export function providerFor(entries: string[]): ModuleProvider {
  const { major, minor, patch } = zod.core.version;
  const own = entries.map(installedZodVersion).find(Boolean);
  const providesZod = !own || own === `${major}.${minor}.${patch}`;
  return (specifier) => {
    if (!isProvidedPackage(specifier) || (specifier.startsWith("zod") && !providesZod)) return;
    return modules.get(specifier) ?? resolveFrom(import.meta.url, specifier);
  };
}

/** The file that Node's `require()` would find from `origin`, if any. */
export function resolveFrom(origin: string, specifier: string): string | undefined {
  try {
    return createRequire(origin).resolve(specifier);
  } catch {
    return undefined;
  }
}

function installedZodVersion(file: string): string | undefined {
  try {
    return createRequire(file)("zod/package.json").version;
  } catch {
    return undefined;
  }
}
