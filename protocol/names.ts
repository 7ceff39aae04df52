import { LogosError } from "./errors.ts";

/** The tool names that every model provider accepts. */
export const toolNamePattern = /^[A-Za-z0-9_-]{1,64}$/;

/** Session ids and plugin names become file names, so they cannot hold a path. */
export const streamNamePattern = /^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$/;
export const streamNameRule =
  "use 1 to 64 letters, digits, dots, dashes and underscores, starting with a letter or a digit";

export function checkSessionId(id: string): string {
  return checkName(id, "session id");
}

const maxOwnerChars = 256;

/** An owner is an application's own id for a user, such as an email address, so almost any text will do. */
export function checkOwner(owner: string): string {
  return checkLine(owner, "An owner", maxOwnerChars);
}

/** A session's metadata go with every call, so they are kept small. */
export const maxMetadataBytes = 16 * 1024;

const maxKeyChars = 256;

export function checkRequestKey(key: string): string {
  return checkLine(key, "A key", maxKeyChars);
}

export function checkLine(text: string, what: string, maxChars: number): string {
  const isText = typeof text === "string" && text.isWellFormed() && !/\p{Cc}/u.test(text);
  if (isText && text.trim() && text.length <= maxChars) return text;
  throw new LogosError(
    "bad_usage",
    `${what} is a text of 1 to ${maxChars} characters, with no control characters.`,
  );
}

/** An agent's name is part of the names of tools, such as `transfer_to_billing`. */
export const agentNamePattern = /^[A-Za-z][A-Za-z0-9_-]{0,47}$/;

/** A tool's name, in which `*` stands for any characters. */
export const toolPatternPattern = /^[A-Za-z0-9_*-]{1,64}$/;

/** A sub-agent's id ends in a dot and this many hexadecimal digits. */
export const subAgentDigits = 16;

/**
 * Returns the prefix of the ids of a session's sub-agents, cut so that a whole id fits in 64
 * characters.
 */
export function subAgentPrefix(parent: string): string {
  return parent.slice(0, 64 - subAgentDigits - 1);
}

export const maxPlugins = 256;

export function checkPluginName(name: string): string {
  if (!Object.hasOwn(systemNodes, checkName(name, "name for a plugin"))) return name;
  throw new LogosError("bad_usage", `"${name}" is a node of Logos's own, and not a plugin.`);
}

/** Checks a user's topic. Topics with a colon are reserved for Logos. */
export function checkTopic(topic: string): string {
  return checkName(topic, "topic");
}

function checkName(name: string, what: string): string {
  if (typeof name === "string" && streamNamePattern.test(name)) return name;
  const shown = JSON.stringify(String(name).slice(0, 80));
  throw new LogosError("bad_usage", `${shown} is not a valid ${what}: ${streamNameRule}.`);
}

/** The ids of the nodes that every system has. No plugin may take one. */
export const systemNodes = {
  supervisor: "supervisor",
  router: "router",
  model: "model",
  observer: "observer",
} as const;

/** Logos's own capabilities. The colon keeps them apart from tools, and out of the model's list. */
export const systemCalls = {
  model: "logos:model",
  /** What a worker lists in its row. A request to a session has the session's address as its name. */
  session: "logos:session",
  join: "logos:join",
  leave: "logos:leave",
  wake: "logos:wake",
  dequeue: "logos:dequeue",
  remove: "logos:remove",
  erase: "logos:erase",
  gc: "logos:gc",
  trial: "logos:trial",
  spend: "logos:spend",
  schedule: "logos:schedule",
  ps: "logos:ps",
  mount: "logos:mount",
  swap: "logos:swap",
  unmount: "logos:unmount",
  restart: "logos:restart",
  configure: "logos:configure",
  /** A worker answers these two calls, and so does the supervisor of each machine in a cluster. */
  assign: "logos:assign",
  watch: "logos:watch",
  /** Every plugin answers these four calls, though none lists them in its row. */
  abort: "logos:abort",
  idle: "logos:idle",
  settle: "logos:settle",
  undo: "logos:undo",
  /** A Node plugin, the observer and each machine's supervisor answer this, for retention and erasure. */
  forget: "logos:forget",
} as const;

/** The topics on which the supervisor publishes its children's output and deaths. */
export const systemTopics = { output: "logos:output", death: "logos:death" } as const;

/** The topic that notifies plugins that the stream of removed sessions has grown. */
export const removalTopic = "logos:removal";

/** A subscriber to this topic receives every broadcast. */
export const everyTopic = "*";

/** A session's address is the name of its requests, its topic, and the id of its row in `ps`. */
export function sessionAddress(id: string): string {
  return `session:${id}`;
}

export function workerAddress(number: number): string {
  return `worker:${number}`;
}

/** Whether a node runs sessions' harnesses. */
export function isWorker(id = ""): boolean {
  return /^worker:\d+$/.test(id);
}

/** The node id of a program or a command, whose tool calls have `caller` in their ids. */
export function clientAddress(caller: string): string {
  return `client:${caller}`;
}

/** Returns the session that has this address, if any. */
export function sessionAt(address = ""): string | undefined {
  return /^session:(.*)/s.exec(address)?.[1];
}

/** The names of machines and deployments, each of which must be one word of a NATS subject. */
export const clusterNamePattern = /^[A-Za-z0-9][\w-]{0,62}$/;

/** Returns the id of the row that a machine has in the table while it owns its lease. */
export function machineRowId(machine: string): string {
  return `machine:${machine}`;
}

/**
 * Returns the id of the node that supervises one machine's processes. Outside a cluster there is
 * only one.
 */
export function supervisorOf(machine: string | undefined): string {
  return machine === undefined ? systemNodes.supervisor : `${systemNodes.supervisor}:${machine}`;
}

/** Returns the id of the model node on one of a cluster's machines. The leader's has the id `model`. */
export function modelNodeOn(machine: string): string {
  return `${systemNodes.model}:${machine}`;
}

export function isModelNode(id: string): boolean {
  return id === systemNodes.model || id.startsWith(modelNodeOn(""));
}

/** Whether a name has the form of a handoff or of a sub-agent's tool. A harness answers those, and no plugin. */
export function isAgentTool(name: string): boolean {
  return /^(transfer_to|ask)_/.test(name);
}

/** Reads a W3C `traceparent` header. One that is malformed gives undefined, and is to be ignored. */
export function parseTraceparent(header = ""): { traceId: string; spanId: string } | undefined {
  const form = /^(?!ff)[\da-f]{2}-(?!0{32})([\da-f]{32})-(?!0{16})([\da-f]{16})-[\da-f]{2}$/;
  const [, traceId, spanId] = form.exec(header) ?? [];
  return traceId && spanId ? { traceId, spanId } : undefined;
}
