import { dirname, join, resolve } from "node:path";
import { LogosError } from "../protocol/errors.ts";
import { isObject, toJson } from "../protocol/json.ts";
import { checkTopic, systemCalls } from "../protocol/names.ts";
import { defaultHome, Home } from "../supervision/home.ts";
import { digestOf } from "./child-plan.ts";
import { Client } from "./client.ts";
import type { Config, Settings } from "./config/schema.ts";
import type { CallOptions, Logos, PluginStatus, Session } from "./handle.ts";
import { ClientSession } from "./session.ts";

export type StartConfig = string | (Config & { home?: string });

export async function startSystem(config: StartConfig): Promise<Logos> {
  const { home, settings } = await settle(config);
  const client = await Client.open({ home, settings, hold: "program" });
  if (client.joined.digest !== digestOf(settings())) {
    await client.close();
    const advice = 'Stop it with `logos down`, use connect(), or choose another "home".';
    const message = `Logos is already running on ${home.path} with another config. ${advice}`;
    throw new LogosError("already_running", message);
  }
  for (const warning of client.joined.warnings) process.emitWarning(warning, "LogosWarning");
  return handleOn(client);
}

export async function connectToSystem(options: unknown): Promise<Logos> {
  const { home = defaultHome } = checked(options as { home?: string }, "connect", ["home"]);
  return handleOn(await Client.open({ home: homeAt(home), hold: "none" }));
}

async function settle(config: StartConfig): Promise<{ home: Home; settings: () => Settings }> {
  if (typeof config === "string") {
    const { latestConfig, readConfig } = await import("./config/file.ts");
    const file = resolve(config);
    return {
      home: homeAt(join(dirname(file), defaultHome)),
      settings: latestConfig(file, readConfig(file)),
    };
  }
  if (!isObject(config)) throw new LogosError("bad_usage", "start() takes a config, or its path.");
  const { checkConfig } = await import("./config/schema.ts");
  const { home = defaultHome, ...rest } = config;
  const settings = checkConfig(rest, { folder: process.cwd() });
  return { home: homeAt(home), settings: () => settings };
}

function homeAt(path: unknown): Home {
  if (typeof path === "string" && path) return new Home(resolve(path));
  throw new LogosError("bad_usage", '"home" must be the path of a folder.');
}

const callKeys = ["session", "signal", "timeoutMs", "onProgress", "approved"];
const turnKeys = ["signal", "onText"];
const flags = ["approved", "force", "dryRun"];

/** JavaScript has had no type check, and an option that is ignored may be the one that mattered. */
function checked<Options>(options: Options, method: string, known: string[]): Options {
  const fits = ([key, value]: [string, unknown]): boolean =>
    known.includes(key) &&
    (!flags.includes(key) || typeof (value ?? false) === "boolean") &&
    (key !== "signal" || value === undefined || value instanceof AbortSignal);
  if (isObject(options) && Object.entries(options).every(fits)) return options;
  const typed = (key: string): string =>
    key === "signal" ? "signal: AbortSignal" : flags.includes(key) ? `${key}: boolean` : key;
  const shape = known.map(typed).join(", ");
  throw new LogosError("bad_usage", `The options of ${method}() are { ${shape} }.`);
}

/** What a user's callback throws is the program's to handle, and must not unwind the bus. */
export function apart<T>(callback: ((value: T) => void) | undefined): (value: T) => void {
  return (value) => queueMicrotask(() => callback?.(value));
}

export function statusOf({ state, provides, waitingFor, cycle }: PluginStatus): PluginStatus {
  return { state, provides, waitingFor, ...(cycle && { cycle }) };
}

/** Wrapped, so that nothing but the documented methods can come to be relied on. */
export function handleOn(client: Client): Logos {
  return {
    call: <Result>(name: string, args?: object, options?: CallOptions) =>
      (options === undefined
        ? client.call(name, args)
        : callWith(client, name, args, options)) as Promise<Result>,
    mount: async (name, plugin, options = {}) =>
      statusOf(
        await client.assemble(systemCalls.mount, {
          name,
          plugin,
          ...checked(options, "mount", ["parent"]),
        }),
      ),
    swap: async (name, plugin) =>
      statusOf(await client.assemble(systemCalls.swap, { name, plugin })),
    restart: async (name) => statusOf(await client.assemble(systemCalls.restart, { name })),
    unmount: async (name, options = {}) =>
      client.assemble(systemCalls.unmount, { name, ...checked(options, "unmount", ["force"]) }),
    publish(topic, data) {
      if (client.bus.closed) throw client.bus.closed;
      client.bus.publish(checkTopic(topic), toJson(data, "The broadcast"));
    },
    subscribe(topic, onData, onDropped) {
      if (typeof onData !== "function") {
        throw new LogosError("bad_usage", "subscribe() takes a topic and a function.");
      }
      return client.bus.subscribe(checkTopic(topic), (heard) =>
        heard.type === "dropped" ? apart(onDropped)(heard.count) : apart(onData)(heard.data),
      );
    },
    session: (id) => sessionHandle(new ClientSession(client, id)),
    close: () => client.close(),
  };
}

async function callWith(
  client: Client,
  name: string,
  args: unknown,
  options: CallOptions,
): Promise<unknown> {
  return client.call(name, args, {
    ...checked(options, "call", callKeys),
    onProgress: apart(options.onProgress),
  });
}

function sessionHandle(session: ClientSession): Session {
  const decisionKeys = ["seq", "session", ...turnKeys];
  return {
    id: session.id,
    prompt: async (text, options = {}) =>
      session.prompt(text, checked(options, "prompt", turnKeys)),
    send: async (event, options = {}) => session.send(event, checked(options, "send", turnKeys)),
    snapshot: () => session.snapshot(),
    events: (options = {}) => session.events(checked(options, "events", ["after", "signal"])),
    resume: async (options = {}) => session.resume(checked(options, "resume", turnKeys)),
    cancel: () => session.cancel(),
    pending: () => session.pending(),
    approve: async (options = {}) =>
      session.decide({ ...checked(options, "approve", decisionKeys), approved: true }),
    deny: async (options = {}) =>
      session.decide({ ...checked(options, "deny", [...decisionKeys, "reason"]), approved: false }),
    undo: async (options = {}) => session.undo(checked(options, "undo", ["to", "dryRun"])),
    fork: async (options = {}) =>
      sessionHandle(await session.fork(checked(options, "fork", ["at", "as"]))),
    async remove(options = {}) {
      await session.remove(checked(options, "remove", ["force"]).force === true);
    },
  };
}
