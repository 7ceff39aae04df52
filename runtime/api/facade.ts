// Implements the public `Logos` and `Session` interfaces over `Client` and `ClientSession`. It
// checks the options that a program passes, and exposes only the documented methods.

import { planDigestOf } from "../../actors/harness/undo/report.ts";
import { LogosError } from "../../protocol/errors.ts";
import { isObject, toJson } from "../../protocol/json.ts";
import { checkOwner, checkTopic, systemCalls } from "../../protocol/names.ts";
import type { Decision } from "../../store/session/calls/verdicts.ts";
import type { Spending } from "../../store/system/spending.ts";
import type { ErasureReport } from "../../supervision/forgetting/erasure-report.ts";
import type { Client } from "../client/client.ts";
import { ensureSession, openSession } from "../client/create-session.ts";
import { ClientSession } from "../client/session.ts";
import { listSessions } from "../client/session-list.ts";
import type { Schedule } from "./schedule-types.ts";
import type {
  CallOptions,
  DecisionOptions,
  Logos,
  PluginStatus,
  PromptInput,
  PromptOptions,
  Session,
  UndoOptions,
} from "./types.ts";

const callKeys = ["session", "owner", "signal", "timeoutMs", "onProgress", "approved"];
const turnKeys = ["signal", "detach", "onText"];
const sessionKeys = ["id", "agent", "owner", "metadata", "tools", "system", "model", "loop"];
const promptKeys = ["key", "steer", "traceparent"];
const undoKeys = ["dryRun", "plan", "key"];
const listKeys = [
  "search",
  "state",
  "owner",
  "agent",
  "parent",
  "since",
  "before",
  "limit",
  "cursor",
];
const flags = ["approved", "force", "dryRun", "steer", "follow", "loop"];
const signals = ["signal", "detach"];
const processesTimeoutMs = 5000;

// This is loaded at its first use, since most programs have no schedule.
const schedules = () => import("../client/schedules.ts");

/** Throws on an unknown or mistyped option, since an ignored one may be the one that mattered. */
export function checkMethodOptions<Options>(
  options: Options,
  method: string,
  known: string[],
): Options {
  const isValid = ([key, value]: [string, unknown]): boolean =>
    known.includes(key) &&
    (!flags.includes(key) || typeof (value ?? false) === "boolean") &&
    (!signals.includes(key) || value === undefined || value instanceof AbortSignal);
  if (isObject(options) && Object.entries(options).every(isValid)) return options;
  const typed = (key: string): string =>
    signals.includes(key) ? `${key}: AbortSignal` : flags.includes(key) ? `${key}: boolean` : key;
  const shape = known.map(typed).join(", ");
  throw new LogosError("bad_usage", `The options of ${method}() are { ${shape} }.`);
}

/** Runs a user's callback in a microtask, so that what it throws cannot unwind the bus's own code. */
export function deferCallback<T>(callback: ((value: T) => void) | undefined): (value: T) => void {
  return (value) => queueMicrotask(() => callback?.(value));
}

export function pluginStatusOf({ state, provides, waitingFor, cycle }: PluginStatus): PluginStatus {
  return { state, provides, waitingFor, ...(cycle && { cycle }) };
}

export function createHandle(client: Client): Logos {
  return {
    call: <Result>(name: string, args?: object, options?: CallOptions) =>
      (options === undefined
        ? client.call(name, args)
        : callWith(client, name, args, options)) as Promise<Result>,
    mount: async (name, plugin, options = {}) =>
      pluginStatusOf(
        await client.assemble(systemCalls.mount, {
          name,
          plugin,
          ...checkMethodOptions(options, "mount", ["parent"]),
        }),
      ),
    swap: async (name, plugin) =>
      pluginStatusOf(await client.assemble(systemCalls.swap, { name, plugin })),
    restart: async (name) => pluginStatusOf(await client.assemble(systemCalls.restart, { name })),
    unmount: async (name, options = {}) =>
      client.assemble(systemCalls.unmount, {
        name,
        ...checkMethodOptions(options, "unmount", ["force"]),
      }),
    publish(topic, data) {
      if (client.bus.closed) throw client.bus.closed;
      client.bus.publish(checkTopic(topic), toJson(data, "The broadcast"));
    },
    subscribe(topic, onData, onDropped) {
      if (typeof onData !== "function") {
        throw new LogosError("bad_usage", "subscribe() takes a topic and a function.");
      }
      return client.bus.subscribe(checkTopic(topic), (message) =>
        message.type === "dropped"
          ? deferCallback(onDropped)(message.count)
          : deferCallback(onData)(message.data),
      );
    },
    session: (id) => sessionHandle(new ClientSession(client, id)) as never,
    createSession: async (options = {}) =>
      sessionHandle(
        await ensureSession(client, checkMethodOptions(options, "createSession", sessionKeys)),
      ) as never,
    openSession: async (id, options = {}) =>
      sessionHandle(
        await openSession(
          client,
          id,
          checkMethodOptions(options, "openSession", ["owner", "parent"]),
        ),
      ) as never,
    agents: () => structuredClone(client.joined.agents ?? []),
    processes: async () =>
      (await client.processes(processesTimeoutMs)).map(
        ({ id, kind, state, restarts, failure }) => ({
          id,
          kind,
          state,
          restarts,
          ...(failure && { failure }),
        }),
      ),
    sessions: async (options = {}) =>
      listSessions(client.transcript, checkMethodOptions(options, "sessions", listKeys)),
    async erase(options) {
      const { owner, force = false } = checkMethodOptions(options, "erase", ["owner", "force"]);
      const args = { owner: checkOwner(owner), force };
      const report = (await client.ask(systemCalls.erase, args)) as ErasureReport;
      // A prompt that follows must not be sent to the harness of a session that has just gone.
      for (const id of report.erased) client.sessionCaller.forget(id);
      return report;
    },
    createSchedule: async (name, options) => {
      await (await schedules()).createSchedule(client, name, options);
      return scheduleHandle(client, name);
    },
    schedule: (name) => scheduleHandle(client, name),
    schedules: async (options = {}) => {
      await client.ask(systemCalls.schedule, { op: "sync" });
      return (await schedules()).listSchedules(
        client.transcript,
        checkMethodOptions(options, "schedules", ["owner", "firings"]),
      );
    },
    spending: async (owner) =>
      (await client.ask(systemCalls.spend, { owner: checkOwner(owner) })) as Spending,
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
    ...checkMethodOptions(options, "call", callKeys),
    onProgress: deferCallback(options.onProgress),
  });
}

function scheduleHandle(client: Client, name: string): Schedule {
  const ask = (op: string) => async (): Promise<void> =>
    void (await client.ask(systemCalls.schedule, { op, name }));
  const run: Schedule["run"] = async () => (await schedules()).runSchedule(client, name);
  return { name, pause: ask("pause"), resume: ask("resume"), remove: ask("remove"), run };
}

function sessionHandle(session: ClientSession): Session {
  const decisionKeys = ["seq", "session", "by", ...turnKeys];
  return {
    id: session.id,
    prompt: async (text, options = {}) =>
      session.prompt(text, checkMethodOptions(options, "prompt", [...turnKeys, ...promptKeys])),
    submit: async (text: PromptInput | object, options: PromptOptions = {}) =>
      session.submit(text, checkMethodOptions(options, "submit", promptKeys)),
    send: async (event, options = {}) =>
      session.send(event, checkMethodOptions(options, "send", [...turnKeys, "key"])),
    info: () => session.info(),
    snapshot: () => session.snapshot(),
    events: (options = {}) =>
      session.events(checkMethodOptions(options, "events", ["after", "follow", "signal"])),
    files: (seq) => session.files(seq),
    wait: async (options = {}) =>
      session.wait(checkMethodOptions(options, "wait", ["key", "detach"])),
    resume: async (options = {}) => session.resume(checkMethodOptions(options, "resume", turnKeys)),
    // Any other argument is ignored, since `cancel` may be given as a listener, as for a signal.
    cancel: (options?: { force?: boolean; key?: string }) =>
      session.cancel(options?.force === true, options instanceof Event ? undefined : options?.key),
    pending: () => session.pending(),
    approve: async (options = {}) =>
      session.decide({
        ...(checkMethodOptions(options, "approve", [...decisionKeys, "args"]) as DecisionOptions),
        approved: true,
      }),
    deny: async (options = {}) =>
      session.decide({
        ...checkMethodOptions(options, "deny", [...decisionKeys, "reason"]),
        approved: false,
      }),
    async decide(decision) {
      const keys = ["approved", "seq", "session", "by", "args", "reason"];
      if (typeof checkMethodOptions(decision, "decide", keys).approved !== "boolean")
        throw new LogosError("bad_usage", 'decide() needs "approved", as true or false.');
      await session.recordDecision(decision as Decision);
    },
    unsettled: () => session.unsettled(),
    settle: async (options) =>
      session.settle(
        checkMethodOptions(options, "settle", ["happened", "result", "seq", "session", "by"]),
      ),
    undo: async (options = {}) =>
      session.undo(withPlanDigest(checkMethodOptions(options, "undo", ["to", ...undoKeys]))),
    rewind: async (options = {}) =>
      session.rewind(
        withPlanDigest(
          checkMethodOptions(options, "rewind", ["turns", "before", "force", ...undoKeys]),
        ),
      ),
    fork: async (options = {}) =>
      sessionHandle(await session.fork(checkMethodOptions(options, "fork", ["at", "as"]))),
    async remove(options = {}) {
      await session.remove(checkMethodOptions(options, "remove", ["force"]).force === true);
    },
    erase: async (options = {}) =>
      session.erase(checkMethodOptions(options, "erase", ["force"]).force === true),
  };
}

function withPlanDigest<Options extends UndoOptions>({
  plan,
  ...rest
}: Options): Omit<Options, "plan"> & { plan?: string } {
  if (plan === undefined) return rest;
  if (!Array.isArray(plan?.undone) || !plan.undone.every(isObject))
    throw new LogosError("bad_usage", '"plan" must be the report that a dry run gave.');
  return { ...rest, plan: planDigestOf(plan) };
}
