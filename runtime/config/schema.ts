// The schema of `logos.json`, which also gives the `Config` and `Settings` types and
// `logos.schema.json`. `checkConfig` validates a config from a file or from code. Text in
// `.describe()` goes into the JSON Schema, and doc comments do not.

import { resolve } from "node:path";
import { z } from "zod";
import type { RouterAddress } from "../../protocol/bus/router-bus.ts";
import { crashesBeforeIsolation } from "../../protocol/calls/poison-call-tracker.ts";
import { LogosError } from "../../protocol/errors.ts";
import { isObject } from "../../protocol/json.ts";
import { maxPlugins, toolNamePattern } from "../../protocol/names.ts";
import { strategies } from "../../supervision/specs.ts";
import { agentsIn, checkAgentNames } from "./agents.ts";
import { clusterIn } from "./cluster.ts";
import { type McpServerSettings, mcpServer, serverName } from "./mcp/mcp-servers.ts";
import { checkModelNames, modelIn, modelName } from "./models.ts";
import { checkPrices, ownerBudget } from "./owner-budget.ts";
import { type ServerConfig, serverIn } from "./server.ts";
import { notificationsIn } from "./unattended/notifications.ts";
import { schedule, scheduleName } from "./unattended/schedules.ts";
import { type Webhooks, webhooks, withSecrets } from "./unattended/webhooks.ts";
import { jsonSchemaOf, type LocateKey, validateConfig } from "./validate.ts";
import {
  type ConfigContext,
  clusterIdentifier,
  count,
  env,
  expanded,
  hangTime,
  milliseconds,
  nulFreeString,
  pathIn,
  pluginName,
  policy,
  restarts,
  stringLike,
} from "./values.ts";
import { type ConfigOrigin, expand, variablesIn } from "./variables.ts";

const toolName = z.string().regex(toolNamePattern, "it cannot name a tool");

const groups = z
  .array(z.strictObject({ strategy: z.enum(strategies), plugins: z.array(pluginName) }))
  .check(({ value, issues }) => {
    const names = value.flatMap(({ plugins }) => plugins);
    const twice = names.find((name, i) => names.indexOf(name) !== i);
    if (twice) issues.push({ code: "custom", input: value, message: `"${twice}" is listed twice` });
  });

const supervision = z.strictObject({
  /** A child that crashes more often than this within `withinMs` has failed. The default is 10. */
  maxRestarts: restarts.default(10),
  /** The window for `maxRestarts`, in milliseconds. The default is 60,000. */
  withinMs: milliseconds.default(60_000),
  /**
   * How long a process may be frozen or spinning before it is killed, in milliseconds. The default
   * is 10,000.
   */
  hungMs: hangTime.default(10_000),
  /**
   * The memory limit of each plugin with its helper processes, in megabytes. The default is none.
   */
  memoryMb: count.optional(),
  /** How long children wait for a new supervisor, in milliseconds. The default is 30,000. */
  orphanMs: milliseconds.default(30_000),
  /** Whether a detached system replaces its own supervisor. The default is true. */
  revive: z.boolean().optional(),
  /** How many warm processes to keep for restarts, up to 32. The default is 1. */
  spares: z.int().min(0).max(32).default(1),
  /**
   * How many processes run sessions before any has to share one, up to 64. The default is one for each
   * core, up to 4.
   */
  workers: count.max(64).optional(),
  /** Plugins that are restarted together. The default is none. */
  groups: groups.default([]),
});

const retention = z.strictObject({
  /** Removes a session that has been idle for this long, in milliseconds. The default is never. */
  sessionsMs: count.optional(),
  /**
   * Drops plugins' entries once they are this old, in milliseconds, so that those calls can no longer
   * be undone. The default is `sessionsMs`.
   */
  undoMs: count.optional(),
  /** Drops the entries of `events/` once they are this old, in milliseconds. The default is never. */
  eventsMs: count.optional(),
});

function pluginIn(context: ConfigContext) {
  const [file, root] = [pathIn(context, "file"), pathIn(context, "folder")];
  // A pinned plugin's path need exist only on its own machine.
  const uncheckedPath = expanded(context).transform((path) => resolve(context.folder, path));
  const pinned = { env, ...policy, machine: clusterIdentifier };
  /** The most characters that the list of skills takes in each request. The default is 64,000. */
  const listChars = z.int().min(0).max(1_000_000).optional();
  const skills = { builtin: z.literal("skills"), listChars };
  return z.union([
    file.transform((path) => ({ path, env: {} as Record<string, string> })),
    z.strictObject({ path: file, env, ...policy }),
    z.strictObject({
      command: nulFreeString.min(1),
      args: z.array(stringLike).default([]),
      env,
      ...policy,
    }),
    z.strictObject({ builtin: z.literal("files"), root, env, ...policy }),
    z.strictObject({ builtin: z.literal("memory"), env, ...policy }),
    z.strictObject({
      builtin: z.literal("reminders"),
      /** The most reminders that one owner may have, up to 1,000. The default is 20. */
      maxReminders: count.max(1000).optional(),
      /** How far ahead a reminder must be at least, in milliseconds. The default is 60,000. */
      minDelayMs: milliseconds.optional(),
      env,
      ...policy,
    }),
    z.strictObject({ builtin: z.literal("mounts"), env, ...policy }),
    z.strictObject({ ...skills, root, env, ...policy }),
    z.strictObject({ path: uncheckedPath, ...pinned }),
    z.strictObject({ builtin: z.literal("files"), root: uncheckedPath, ...pinned }),
    z.strictObject({ ...skills, root: uncheckedPath, ...pinned }),
  ]);
}

function schemaFor(context: ConfigContext) {
  return z
    .strictObject({
      $schema: z.string().optional(),
      /** The default model, or its name in `models`. The built-in loop cannot run without one. */
      model: z
        .union([modelName, modelIn(context)])
        .optional()
        .describe('The usual model, or its name in "models".'),
      /** Models by name, for steps and fallbacks. The default is none. */
      models: z
        .record(modelName, modelIn(context))
        .default({})
        .describe("Models by name, for steps and fallbacks."),
      /** The system text. The default is "". */
      system: z.string().default("").describe("The system text."),
      /** The file of your own statechart. The default is the built-in loop. */
      agent: pathIn(context, "file").optional().describe("The file of your own statechart."),
      /** Agents by name. A session begins with the first, unless it names another. The default is none. */
      agents: agentsIn(context).optional().describe("Agents by name. The first is the default."),
      /** A file, a program or a built-in plugin for each name. The default is none. */
      plugins: z
        .record(pluginName, pluginIn(context))
        .default({})
        .describe("A file, a program or a built-in plugin for each name."),
      /** MCP servers, as other programs list them. Each becomes a plugin. The default is none. */
      mcpServers: z
        .record(z.string(), mcpServer)
        .default({})
        .describe("MCP servers, as other programs list them."),
      /**
       * Whether the model is offered a tool search in place of the list of tools. Those in `always`
       * stay listed. By default, it is offered one only if its provider would refuse the list.
       */
      toolSearch: z
        .union([z.boolean(), z.strictObject({ always: z.array(toolName).max(100) })])
        .optional()
        .describe("Whether the model searches for tools, in place of being shown them all."),
      /** Whether each named tool needs approval. By default, each tool decides for itself. */
      approval: z
        .record(toolName, z.boolean())
        .default({})
        .describe("Whether each of these tools needs approval."),
      /** How calls wait for approval. By default a turn waits with its call, and for ever. */
      approvals: z
        .strictObject({
          /** How long a call may wait before it is denied, in milliseconds. The default is for ever. */
          timeoutMs: count.optional(),
          /** Whether the conversation goes on while a call waits. The default is false. */
          background: z.boolean().optional(),
        })
        .optional()
        .describe("How calls wait for approval."),
      /**
       * What follows a call whose outcome is unknown. With the default, "tell", the model is told. With
       * "approve", a repeat of the call also needs approval. With "wait", the turn waits for `logos settle`.
       */
      unknownOutcomes: z
        .enum(["tell", "approve", "wait"])
        .optional()
        .describe("What follows a call that may or may not have taken effect."),
      /**
       * The default, "synced", survives a power cut. "process" is faster, and survives only kills.
       */
      durability: z
        .enum(["synced", "process"])
        .default("synced")
        .describe('"process" is faster, and survives kills but not a power cut.'),
      /** Runs the system across machines, on NATS. By default, it runs on one machine. */
      cluster: clusterIn(context).optional().describe("To run across machines, on NATS."),
      /** How long sessions, undo history and events are kept. By default, they are kept for ever. */
      retention: retention
        .optional()
        .describe("How long sessions, undo history and events are kept, in milliseconds."),
      /** Prompts that are sent at set times, by name. The default is none. */
      schedules: z
        .record(scheduleName, schedule)
        .optional()
        .describe("Prompts that are sent at set times."),
      /** The webhooks that `logos serve` takes, by name. The default is none. */
      webhooks: webhooks.optional().describe("The webhooks that `logos serve` takes."),
      /** Where to say that something waits for a person, or has ended. The default is nowhere. */
      notifications: notificationsIn(context)
        .optional()
        .describe("Where to say that something waits for a person, or has ended."),
      /** How `logos serve` listens, and whom it lets in. */
      server: serverIn({ ...context, expand: (text) => text })
        .optional()
        .describe("How `logos serve` listens, and whom it lets in."),
      /** Restarts, hangs, memory, groups and spares. */
      supervision: supervision.prefault({}),
      /** How many running sessions may share a process, up to 1,024. The default is 1,024. */
      sessionsPerProcess: count.max(1024).default(1024),
      limits: z
        .strictObject({
          /** The most model calls in one turn. The default is 100. */
          rounds: count.default(100),
          /** The most input and output tokens in one turn. The default is no limit. */
          turnTokens: count.optional(),
          /** The most input and output tokens in one session. The default is no limit. */
          sessionTokens: count.optional(),
          /**
           * The limit on one tool call, including any wait for its plugin, in milliseconds. The
           * default is 120,000.
           */
          callTimeoutMs: milliseconds.default(120_000),
          /** How many characters of a result the model is shown. The default is 16,000. */
          resultChars: z.int().min(100).default(16_000),
          /**
           * How long an unmount waits for the plugin's dependents and calls, in milliseconds. The
           * default is 30,000.
           */
          drainMs: milliseconds.default(30_000),
          /** The most resumes with no progress before a turn is put on hold. The default is 10. */
          resumes: z.int().min(0).default(10),
          /**
           * How many sessions run at once on each machine, up to 4,096. The rest are queued. The
           * default is 128.
           */
          runningSessions: count.max(4096).default(128),
          /**
           * How many turns of one owner run at once, across all machines. The rest are queued. The
           * default is no limit.
           */
          ownerTurns: count.optional(),
          /** What each owner may spend in an hour, a day or a month. The default is no limit. */
          ownerBudget: ownerBudget.optional(),
          /** How many deaths of its plugin fail a call. The least is 3, and the default is 4. */
          callDeaths: z
            .int()
            .min(crashesBeforeIsolation + 1)
            .default(4),
        })
        .prefault({}),
    })
    .check(checkModelNames, checkPrices, checkAgentNames);
}

/** The contents of `logos.json`. Times are in milliseconds, and paths are relative to the file. */
export type Config = z.input<ReturnType<typeof schemaFor>>;

/** An entry of the config's `plugins`, or of its `mcpServers` inside `{ mcp }`. */
export type PluginConfig =
  z.input<ReturnType<typeof pluginIn>> | { mcp: z.input<typeof mcpServer> };

/** A config that has been checked, with its defaults filled in and its paths made absolute. */
export type Settings = Omit<
  z.output<ReturnType<typeof schemaFor>>,
  "plugins" | "mcpServers" | "server" | "webhooks"
> &
  ConfigOrigin & {
    plugins: Record<string, z.output<ReturnType<typeof pluginIn>> | McpServerSettings>;
    /** The `envFile` of each disabled server, which still has secrets to hide. */
    disabledEnvFiles?: string[];
    /** Set by a drill: where it listens, and whether `outward` tools may run. */
    drill?: RouterAddress & { outward: boolean };
  };

export function checkConfig(
  config: unknown,
  origin: ConfigOrigin,
  locate: LocateKey = () => "The config",
): Settings {
  const { model, models } = isObject(config) ? config : { model: {}, models: {} };
  if ([model, ...Object.values(models ?? {})].some((each) => isObject(each) && each.doStream)) {
    const advice = 'Make it the default export of a file, and give { provider: "module", path }.';
    throw new LogosError("bad_config", `A model runs in a process of its own. ${advice}`);
  }
  const {
    mcpServers,
    server: _,
    webhooks: __,
    ...settings
  } = validateConfig(schemaFor(contextFor(origin)), config, locate);
  const plugins: Settings["plugins"] = settings.plugins;
  for (const [given, server] of Object.entries(mcpServers)) {
    const name = serverName(given);
    if (server.disabled) continue;
    if (Object.hasOwn(plugins, name)) {
      const why = `a plugin or another server is already called "${name}"`;
      throw new LogosError("bad_config", `${locate(["mcpServers", given])}: ${why}.`);
    }
    plugins[name] = server;
  }
  if (Object.keys(plugins).length > maxPlugins)
    throw new LogosError("bad_config", `${locate([])}: there are over ${maxPlugins} plugins.`);
  const disabledEnvFiles = Object.values(mcpServers).flatMap(
    ({ disabled, launch }) => (disabled && launch.envFile) || [],
  );
  return { ...settings, ...origin, ...(disabledEnvFiles.length > 0 && { disabledEnvFiles }) };
}

/**
 * Validates an entry of `plugins`, or one of `mcpServers` inside `{ mcp }`. In a cluster its file
 * must exist on the `leader`, unless it is pinned, or replaces a plugin that has a `pin`.
 */
export function checkPluginEntry(
  plugin: unknown,
  origin: ConfigOrigin,
  { leader, pin }: { leader?: string; pin?: string } = {},
): Settings["plugins"][string] {
  const where = leader ? ` by "${leader}", which leads` : "";
  const locate = (): string => `That plugin cannot be used${where}`;
  if (isObject(plugin) && "mcp" in plugin)
    return validateConfig(z.strictObject({ mcp: mcpServer }), plugin, locate).mcp;
  const entry = pin && typeof plugin === "string" ? { path: plugin } : plugin;
  const placed = pin && isObject(entry) ? { machine: pin, ...entry } : entry;
  return validateConfig(pluginIn(contextFor(origin)), placed, locate);
}

/** Validates only the config's `server` and `webhooks`, and fills in their variables. */
export function checkServerConfig(
  config: unknown,
  origin: ConfigOrigin,
  locate: LocateKey,
): ServerConfig & { webhooks?: Webhooks } {
  const schema = z.object({
    server: serverIn(contextFor(origin)).prefault({}),
    webhooks: webhooks.optional(),
  });
  const { server, webhooks: given } = validateConfig(schema, config, locate);
  if (server.auth?.module) server.auth.module = resolve(origin.folder, server.auth.module);
  return { ...server, webhooks: given && withSecrets(given, variablesIn(origin, process.env)) };
}

export function configKeys(): string[] {
  return Object.keys(schemaFor(contextFor({ folder: "" })).shape);
}

/** Returns the config's JSON Schema, for editors. */
export function configJsonSchema(): object {
  const lenient = { allowComments: true, allowTrailingCommas: true };
  return {
    title: "Logos config",
    ...lenient,
    ...jsonSchemaOf(schemaFor(contextFor({ folder: "" }))),
  };
}

function contextFor(origin: ConfigOrigin): ConfigContext {
  const variables = variablesIn(origin, process.env);
  return { folder: origin.folder, expand: (text) => expand(text, variables, origin) };
}
