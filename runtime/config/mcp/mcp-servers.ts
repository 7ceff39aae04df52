// The schema of one entry of the config's `mcpServers`, used by `schema.ts`. It accepts the entries
// that other MCP clients write, and adds Logos's own keys.
import { createHash } from "node:crypto";
import { z } from "zod";
import { hasAuthorization } from "../../../actors/mcp/oauth/settings.ts";
import { systemNodes } from "../../../protocol/names.ts";
import { count, env, milliseconds, nulFreeString, policy, stringLike } from "../values.ts";
import { ownerSecrets, ownerSecretsProblem } from "./owner-secrets.ts";
import { signIn } from "./sign-in.ts";

const maxRoots = 256;

const toolRule = z.union([
  z.boolean(),
  z.strictObject({
    effect: z.enum(["read", "idempotent", "outward", "state"]).optional(),
    approval: z.boolean().optional(),
    timeoutMs: milliseconds.optional(),
  }),
]);

/** Keys that other programs put in the same entry. Logos accepts them, and acts on none. */
const foreignKeys = [
  "autoApprove",
  "alwaysAllow",
  "auth",
  "description",
  "dev",
  "gallery",
  "oauth",
  "sandbox",
  "timeout",
  "transportType",
  "trust",
  "version",
];

/** Keys with which other programs confine a server, sign in to it or hide some of its tools. */
const protectiveKey = /sandbox|auth(?!or$)|token|credential|headersHelper|^(in|ex)cludeTools$/i;

/**
 * Returns the ignored keys that a user may be counting on for safety, and so must be warned about.
 */
export function protectiveKeysIn(entry: object, ignored: (key: string) => boolean): string[] {
  return Object.entries(entry)
    .filter(([key, value]) => value && ignored(key) && protectiveKey.test(key))
    .map(([key]) => key);
}

const kinds = {
  stdio: "stdio",
  local: "stdio",
  http: "http",
  "streamable-http": "http",
  streamableHttp: "http",
  sse: "sse",
} as const;

export const mcpServerFields = z.strictObject({
  ...Object.fromEntries(foreignKeys.map((key) => [key, z.unknown().optional()])),
  type: z.enum(Object.keys(kinds) as (keyof typeof kinds)[]).optional(),
  command: nulFreeString.min(1).optional().describe("The program to run, for a server on stdio."),
  args: z.array(stringLike).default([]),
  env,
  envFile: nulFreeString.min(1).optional(),
  /** The server's working folder. The default is the config's folder. */
  cwd: nulFreeString.min(1).optional(),
  url: nulFreeString.min(1).optional().describe("The address of a server on Streamable HTTP."),
  headers: z
    .record(z.string().regex(/^[\w!#$%&'*+.^`|~-]+$/, "it cannot name a header"), stringLike)
    .default({}),
  /** Where each owner's secrets are, if `headers` names any. The default is none. */
  ownerSecrets: ownerSecrets.optional(),
  /** How to sign in by OAuth. By default, `logos login` registers a client and asks the user. */
  signIn: signIn.optional(),
  /** The folders that the server is told to work in. By default, no roots are offered. */
  roots: z
    .array(nulFreeString.min(1))
    .min(1)
    .max(maxRoots)
    .optional()
    .describe("The folders that the server is told to work in: paths, or file:// addresses."),
  disabled: z.boolean().optional(),
  disabledTools: z.array(z.string()).default([]),
  sandboxEnabled: z.boolean().optional(),
  /** The tools to keep, or a rule for each by the server's own name. By default, all are kept. */
  tools: z
    .union([z.array(z.string()), z.record(z.string(), toolRule)])
    .default({})
    .describe(
      'The tools to keep, or a rule for each by the server\'s own name. "*" is all the rest.',
    ),
  restore: z
    .literal("replay")
    .optional()
    .describe("Rebuilds a server's memory by replaying calls."),
  generation: count.optional().describe("Raise it to forget the calls that are replayed."),
  /** How long the server may take to start, in milliseconds. The default is 120,000. */
  startTimeoutMs: milliseconds.optional(),
  /** How many calls that are not read-only may run at once. The default is 1. */
  maxConcurrentWrites: count
    .optional()
    .describe(
      "How many calls that are not read-only may run at once: in all on stdio, and for each " +
        "session over HTTP. The default is 1. Raise it only if the server locks what it changes.",
    ),
  ...policy,
});

export const mcpServer = mcpServerFields.transform((given, ctx) => {
  const { command, args, env, envFile, cwd, url, headers, signIn, roots, tools, disabledTools } =
    given;
  const { restore, generation, startTimeoutMs, disabled, sandboxEnabled, maxConcurrentWrites } =
    given;
  const refuse = (key: string | undefined, message: string): void =>
    ctx.addIssue({ code: "custom", message, path: key ? [key] : [] });
  const transport = given.type ? kinds[given.type] : command ? "stdio" : "http";
  if (!disabled && (command === undefined) === (url === undefined))
    refuse(undefined, 'give it either a "command" or a "url"');
  else if (!disabled && (transport === "stdio") !== (command !== undefined))
    refuse("type", `"${given.type}" needs a "${command ? "url" : "command"}"`);
  if (restore && url)
    refuse(
      "restore",
      "only a server that Logos starts itself is known to be empty before a replay",
    );
  if (signIn && command) refuse("signIn", 'a server on stdio takes its credentials in "env"');
  if (signIn && hasAuthorization(headers))
    refuse("signIn", 'give either this or an "Authorization" header');
  const problem = disabled ? undefined : ownerSecretsProblem(given);
  if (problem) refuse(...problem);
  const rules: Record<string, z.output<typeof toolRule>> = {
    ...(Array.isArray(tools)
      ? { "*": false, ...Object.fromEntries(tools.map((name) => [name, true])) }
      : tools),
    ...Object.fromEntries(disabledTools.map((name) => [name, false])),
  };
  if (
    !restore &&
    Object.values(rules).some((rule) => typeof rule === "object" && rule.effect === "state")
  )
    refuse("tools", 'the effect "state" needs "restore": "replay"');
  const supervised = Object.fromEntries(Object.entries(given).filter(([key]) => key in policy));
  const ignored = protectiveKeysIn(given, (key) => foreignKeys.includes(key));
  const ignoredKeys = ignored.length > 0 ? ignored : undefined;
  return {
    ...(supervised as z.output<z.ZodObject<typeof policy>>),
    mcp: {
      transport,
      tools: rules,
      restore,
      generation,
      startTimeoutMs,
      sandboxEnabled,
      maxConcurrentWrites,
      ignoredKeys,
    },
    launch: {
      command,
      args,
      envFile,
      cwd,
      url,
      headers,
      signIn,
      roots,
      ownerSecrets: given.ownerSecrets,
    },
    env,
    disabled,
  };
});

export type McpServerSettings = z.output<typeof mcpServer>;

/**
 * Returns a server's plugin name. Other programs allow any name, but here it names a file and
 * prefixes the tools.
 */
export function serverName(given: string): string {
  const plain = given
    .replace(/[^A-Za-z0-9_-]+/g, "-")
    .replace(/^[_-]+|-+$/g, "")
    .slice(0, 40);
  const lossy = /[^\x20-\x7e]/.test(given) || given.length > 40 || !plain;
  const mark = createHash("sha256").update(given).digest("hex").slice(0, 6);
  const name = lossy ? `${plain || "mcp"}-${mark}` : plain;
  return Object.hasOwn(systemNodes, name) ? `${name}-mcp` : name;
}
