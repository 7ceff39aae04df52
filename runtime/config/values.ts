// The zod schemas of single values, which the other schemas in this folder share.
import { type Stats, statSync } from "node:fs";
import { resolve } from "node:path";
import { z } from "zod";
import { maxTimeoutMs } from "../../protocol/async/deadlines.ts";
import { messageOf } from "../../protocol/errors.ts";
import {
  clusterNamePattern,
  maxMetadataBytes,
  streamNamePattern,
  streamNameRule,
  systemNodes,
  toolPatternPattern,
} from "../../protocol/names.ts";
import { restartTypes } from "../../supervision/children/restart-policy.ts";

/** The config's folder, and the function that fills in each `${…}` there. */
export type ConfigContext = { folder: string; expand(text: string): string };

export const nulFreeString = z
  .string()
  .refine((value) => !value.includes("\0"), "it holds a NUL character");
export const count = z.int().min(1);
export const milliseconds = count.max(maxTimeoutMs);
export const variable = z
  .string()
  .regex(/^[A-Za-z_]\w*$/, "expected the name of an environment variable");

/** A string, number or boolean, as a string. A port or a flag is often typed without quotes. */
export const stringLike = z.union([nulFreeString, z.number(), z.boolean()]).transform(String);

export const env = z
  .record(z.string().regex(/^[^=\0:]+$/, "it cannot name a variable"), stringLike.nullable())
  .default({})
  .transform(
    (all) =>
      Object.fromEntries(Object.entries(all).filter((pair) => pair[1] !== null)) as Record<
        string,
        string
      >,
  )
  .describe("Variables for its process. A value may name another.");

export const pluginName = z
  .string()
  .regex(streamNamePattern, `it cannot name a plugin: ${streamNameRule}`)
  .refine((name) => !Object.hasOwn(systemNodes, name), "Logos itself has a node of this name");

export const clusterIdentifier = z
  .string()
  .regex(clusterNamePattern, "use 1 to 63 letters, digits, dashes and underscores");

export const owner = z
  .string()
  .regex(/^(?=.*\S)\P{Cc}{1,256}$/u, "an owner is a line of 1 to 256 characters");

export const toolPatterns = z
  .array(z.string().regex(toolPatternPattern, "it is not a tool's name, or one with a *"))
  .max(1024);

/** What a schedule or a webhook creates its sessions with. */
export const profileKeys = {
  /** One of the config's `agents`. The default is the first. */
  agent: z.string().optional(),
  /** The default is no owner. */
  owner: owner.optional(),
  /** JSON of up to 16 KiB, for tools, hooks and the system text. The default is none. */
  metadata: z
    .record(z.string(), z.unknown())
    .refine(
      (value) => Buffer.byteLength(JSON.stringify(value)) <= maxMetadataBytes,
      "it is over 16 KiB",
    )
    .optional(),
  /** The only tools that its sessions may use. The default is all. */
  tools: toolPatterns.optional(),
};

export const restarts = z.int().min(0).max(1_000_000);
export const hangTime = milliseconds.min(400);

/** The supervision settings that a plugin or an MCP server can have. */
export const policy = {
  /** When to restart the plugin, as in Erlang/OTP. The default is "permanent". */
  restart: z.enum(restartTypes).optional(),
  /** The most crashes within `withinMs`. The default is `supervision.maxRestarts`. */
  maxRestarts: restarts.optional(),
  /** The window for `maxRestarts`, in milliseconds. The default is `supervision.withinMs`. */
  withinMs: milliseconds.optional(),
  /**
   * How long the plugin may be frozen or spinning, in milliseconds. The default is
   * `supervision.hungMs`.
   */
  hungMs: hangTime.optional(),
  /** The plugin's memory limit, in megabytes. The default is `supervision.memoryMb`. */
  memoryMb: count.optional(),
  /** Whether the plugin starts only at its first call. The default is false. */
  lazy: z.boolean().optional(),
  /** Stops the plugin after this many milliseconds with no call. By default, it keeps running. */
  idleMs: milliseconds.optional(),
  /** The only machine of a cluster that may run the plugin. By default, any may. */
  machine: clusterIdentifier.optional(),
};

export function expanded({ expand }: ConfigContext) {
  return nulFreeString.min(1).transform((given, ctx) => {
    try {
      return expand(given);
    } catch (error) {
      ctx.addIssue(messageOf(error));
      return z.NEVER;
    }
  });
}

/** The schema of a path that is resolved against the config's folder, and must exist. */
export function pathIn(context: ConfigContext, kind: "file" | "folder") {
  return expanded(context).transform((path, ctx) => {
    const spellings = [path, path.replaceAll("\\", "/")].map((each) =>
      resolve(context.folder, each),
    );
    const found = spellings.find((each) =>
      statOf(each)?.[kind === "file" ? "isFile" : "isDirectory"](),
    );
    if (!found) ctx.addIssue(`there is no ${kind} ${spellings[0]}`);
    else if (kind === "file" && /\.(py|go)$/.test(found))
      ctx.addIssue('a Python or Go plugin is mounted by "command"');
    return found ?? path;
  });
}

function statOf(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch {
    return undefined;
  }
}
