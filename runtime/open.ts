import { dirname, join, resolve } from "node:path";
import { LogosError } from "../protocol/errors.ts";
import { isObject, toJson } from "../protocol/json.ts";
import { checkTopic } from "../protocol/names.ts";
import { defaultHome, Home } from "../supervision/home.ts";
import { Client } from "./client.ts";
import type { Config, Settings } from "./config.ts";
import type { CallOptions, Logos } from "./handle.ts";
import { digestOf } from "./plan.ts";
import { ClientSession } from "./session.ts";

export type StartConfig = string | (Config & { home?: string });

export async function startSystem(config: StartConfig): Promise<Logos> {
  const { home, settings } = await settle(config);
  const client = await Client.open({ home, settings, hold: "run" });
  if (client.joined.digest !== digestOf(settings)) {
    await client.close();
    const advice = 'Stop it with `logos down`, use connect(), or choose another "home".';
    const message = `Logos is already running on ${home.path} with another config. ${advice}`;
    throw new LogosError("already_running", message);
  }
  for (const warning of client.joined.warnings) process.emitWarning(warning, "LogosWarning");
  return handleOn(client);
}

export async function connectToSystem(home: unknown = defaultHome): Promise<Logos> {
  return handleOn(await Client.open({ home: homeAt(home), hold: "none" }));
}

async function settle(config: StartConfig): Promise<{ home: Home; settings: Settings }> {
  if (typeof config === "string") {
    const { readConfig } = await import("./config-file.ts");
    const file = resolve(config);
    return { home: homeAt(join(dirname(file), defaultHome)), settings: readConfig(file) };
  }
  if (!isObject(config)) throw new LogosError("bad_usage", "start() takes a config, or its path.");
  const { checkConfig } = await import("./config.ts");
  const { home = defaultHome, ...rest } = config;
  return { home: homeAt(home), settings: checkConfig(rest, process.cwd()) };
}

function homeAt(path: unknown): Home {
  if (typeof path === "string" && path) return new Home(resolve(path));
  throw new LogosError("bad_usage", '"home" must be the path of a folder.');
}

/** What a user's callback throws is the program's to handle, and must not unwind the bus. */
function apart<T>(callback: ((value: T) => void) | undefined): (value: T) => void {
  return (value) => queueMicrotask(() => callback?.(value));
}

/** Wrapped, so that nothing but the documented methods can come to be relied on. */
function handleOn(client: Client): Logos {
  return {
    call: async <Result>(name: string, args?: object, options: CallOptions = {}) =>
      (await client.call(name, args, {
        ...options,
        onProgress: apart(options.onProgress),
      })) as Result,
    publish(topic, data) {
      if (client.bus.closed) throw client.bus.closed;
      client.bus.publish(checkTopic(topic), toJson(data, "The broadcast"));
    },
    subscribe: (topic, onData, onDropped) =>
      client.bus.subscribe(checkTopic(topic), (heard) =>
        heard.type === "dropped" ? apart(onDropped)(heard.count) : apart(onData)(heard.data),
      ),
    session(id) {
      const session = new ClientSession(client, id);
      return {
        id: session.id,
        prompt: (text, { signal, onText } = {}) => session.prompt(text, { signal, onText }),
        resume: ({ signal, onText } = {}) => session.resume({ signal, onText }),
        cancel: () => session.cancel(),
      };
    },
    close: () => client.close(),
  };
}
