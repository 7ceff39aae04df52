// Fills in the `${…}` in a config from the environment and from `.env` files. It remembers the
// values that it has filled in, so that `withoutSecrets` can mask them in whatever the supervisor
// records or shows.
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { basename, sep } from "node:path";
import { parse } from "dotenv";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import {
  maskSecrets,
  minSecretChars,
  type Secret,
  secretsIn,
} from "../../protocol/text/secrets.ts";
import { readText } from "./text-file.ts";

/** Where a config's variables and relative paths come from. */
export interface ConfigOrigin {
  folder: string;
  /** The `.env` files that are read, if they exist. */
  envFiles?: string[];
  /** The default of each of VS Code's `inputs` that has one. */
  inputs?: Record<string, string>;
}

export type Variables = Record<string, string | undefined>;

const maxEnvFileBytes = 1024 * 1024;
const reference = /\$(\$?)\{(?:(env|input):)?([A-Za-z_][\w.-]*|\/)(?::-([^}]*))?\}/g;

/** The name of each value that this process has filled in, or given to a child as a secret. */
const masked = new Map<string, string>();

/** Masks secrets in text that is recorded or shown, such as a failed program's last output. */
export function withoutSecrets(text: string): string {
  return maskSecrets(text, masked);
}

/** Returns the secrets among a child's variables or headers, and has `withoutSecrets` mask them. */
export function registerSecrets(values: Record<string, string>): Secret[] {
  const secrets = secretsIn(values);
  // A value that was filled in keeps the name of the variable that it came from.
  for (const [value, name] of secrets) if (!masked.has(value)) masked.set(value, name);
  return secrets.map(([value, name]) => [value, masked.get(value) ?? name]);
}

/** Returns the secrets that were filled in within `texts`, such as a key in a server's arguments. */
export function secretsWithin(texts: string[]): Secret[] {
  return [...masked]
    .filter(([value]) => texts.some((text) => text.includes(value)))
    .flatMap(([value, name]) => secretsIn({ [name]: value }));
}

export function readEnvFile(file: string): Record<string, string> {
  try {
    // Use dotenv, because Node's own parser drops the variable after a line that it does not
    // understand.
    return parse(readText(file, maxEnvFileBytes));
  } catch (error) {
    throw new LogosError("bad_config", `Cannot read ${file}: ${messageOf(error)}.`);
  }
}

/** Reads the `.env` files each time, so that `logos restart` sees an edit. `env` overrides them. */
export function variablesIn({ envFiles = [] }: ConfigOrigin, env: Variables): Variables {
  return Object.assign({}, ...envFiles.filter((file) => existsSync(file)).map(readEnvFile), env);
}

/**
 * Throws a plain error that names any variable that is not set. `$${X}` becomes a literal `${X}`.
 */
export function expand(
  text: string,
  variables: Variables,
  { folder, inputs }: ConfigOrigin,
): string {
  const known: Variables = {
    workspaceFolder: folder,
    workspaceFolderBasename: basename(folder),
    userHome: homedir(),
    pathSeparator: sep,
    "/": sep,
  };
  const own = (from: Variables = {}, name = ""): string | undefined =>
    Object.hasOwn(from, name) ? from[name] : undefined;
  const lookUp = (
    whole: string,
    escaped: string,
    kind = "",
    given = "",
    fallback?: string,
  ): string => {
    if (escaped) return whole.slice(1);
    // Logos cannot prompt for a VS Code input, so it reads one from a variable.
    const name = kind === "input" ? given.replace(/\W/g, "_").toUpperCase() : given;
    const value = (kind ? undefined : own(known, name)) ?? own(variables, name);
    if (value && value === own(variables, name) && value.length >= minSecretChars)
      masked.set(value, name);
    const found =
      fallback === undefined
        ? (value ?? own(kind === "input" ? inputs : {}, given))
        : value || fallback;
    if (found !== undefined) return found;
    const use = kind === "input" ? `, for ${whole},` : "";
    throw new Error(`the variable ${name}${use} is not set, in the environment or in .env`);
  };
  const fromHome = /^~($|[\\/])/.test(text);
  return (fromHome ? homedir() : "") + text.slice(Number(fromHome)).replace(reference, lookUp);
}
