// Turns the config's `server` into whom a command lets in, for the commands that serve HTTP.
import { createHmac } from "node:crypto";
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { LogosError } from "../../../protocol/errors.ts";
import type { Home } from "../../../supervision/local/home.ts";
import { readServerConfig } from "../../config/file.ts";
import { checkServerConfig } from "../../config/schema.ts";
import type { Authenticate } from "../../http/auth/types.ts";
import { printErr } from "../output.ts";
import { type CommonOptions, homeOf } from "../project.ts";
import { withStdoutAside } from "../user-code.ts";

const shortestAdvisedKey = 16;

/** Reads the config's `server`, and loads its `authenticate`. A running system can be served with no config. */
export async function readAccess(
  options: CommonOptions,
  { withWebhooks = true } = {},
): Promise<ReturnType<typeof readServerConfig> & { authenticate?: Authenticate }> {
  const file = resolve(options.config);
  const isOptional = !existsSync(file) && homeOf(options).liveRecord();
  const config = isOptional
    ? checkServerConfig({}, { folder: "" }, () => file)
    : readServerConfig(file, { withWebhooks });
  for (const [name, { key }] of Object.entries(config.auth?.keys ?? {})) {
    if (key.length < shortestAdvisedKey)
      printErr(
        `warning: The API key of ${JSON.stringify(name)} is short enough to guess. Make one with: openssl rand -hex 32`,
      );
  }
  const module = config.auth?.module;
  return module
    ? { ...config, authenticate: await loadAuthenticate(module, homeOf(options)) }
    : config;
}

/**
 * Returns the token of a command that has no `auth`. It is the same for every server of one home, and after
 * a restart. The bus's own token also mounts code, so this one is derived from it, and does not reveal it.
 */
export function localTokenOf(home: Home, command: string): string {
  const busToken = home.knownToken();
  // An empty token would give everybody the same one.
  if (!busToken) throw new LogosError("not_running", "The home has lost its token.");
  return createHmac("sha256", busToken).update(command).digest("hex");
}

async function loadAuthenticate(file: string, home: Home): Promise<Authenticate> {
  const { loadModule } = await import("../../entry/load-module.ts");
  home.create();
  const exported = await withStdoutAside(() => loadModule(file, home.path));
  if (typeof exported === "function") return exported as Authenticate;
  throw new LogosError(
    "bad_config",
    `The default export of ${file} must be a function that takes a request.`,
  );
}
