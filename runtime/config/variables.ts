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

/** What a config's `${…}` and its relative paths are taken from. */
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

/** Each value that this process has filled in, and each secret that it has given to a child. */
const masked = new Map<string, string>();

/** For what is recorded or passed on, such as the last words of a program that failed. */
export function withoutSecrets(text: string): string {
  return maskSecrets(text, masked);
}

/** Has `withoutSecrets` mask the secrets among a child's variables or headers, and returns them. */
export function registerSecrets(values: Record<string, string>): Secret[] {
  const secrets = secretsIn(values);
  // A value that was filled in keeps the name of the variable that it came from.
  for (const [value, name] of secrets) if (!masked.has(value)) masked.set(value, name);
  return secrets.map(([value, name]) => [value, masked.get(value) ?? name]);
}

/** The secrets that were filled in somewhere in `texts`, such as a key among a server's arguments. */
export function secretsWithin(texts: string[]): Secret[] {
  return [...masked]
    .filter(([value]) => texts.some((text) => text.includes(value)))
    .flatMap(([value, name]) => secretsIn({ [name]: value }));
}

export function readEnvFile(file: string): Record<string, string> {
  try {
    // Node's own parser drops the variable after a line that it does not understand.
    return parse(readText(file, maxEnvFileBytes));
  } catch (error) {
    throw new LogosError("bad_config", `Cannot read ${file}: ${messageOf(error)}.`);
  }
}

/** Read each time, so that `logos restart` sees an edit. The environment comes before any file. */
export function variablesIn({ envFiles = [] }: ConfigOrigin, env: Variables): Variables {
  return Object.assign({}, ...envFiles.filter((file) => existsSync(file)).map(readEnvFile), env);
}

/** Throws a plain error that names a variable which is not set. `$${X}` is left as `${X}`. */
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
    // There is nobody to ask for an input, so it is taken from a variable.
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
