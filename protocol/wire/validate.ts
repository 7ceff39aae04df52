// Validates the envelope of every message that arrives. Every process loads this file, so it is a
// table of checks and not a schema library, whose loading would double the time that a restart
// takes.

import { maxTimeoutMs } from "../async/deadlines.ts";
import { callIdPattern } from "../call-id.ts";
import { LogosError } from "../errors.ts";
import { isObject } from "../json.ts";
import { effects, type Message, maxTopics, roles } from "../messages.ts";

type Check = ((value: unknown) => boolean) & {
  /** Returns the path to the wrong part of a value that failed the check. */
  badPath?(value: unknown): string | undefined;
};
type Shape = Record<string, Check>;

const maxNameChars = 256;

const text: Check = (value) => typeof value === "string";
const name: Check = (value) =>
  typeof value === "string" && value.length > 0 && value.length <= maxNameChars;
const count: Check = (value) => Number.isSafeInteger(value) && (value as number) >= 0;
const flag: Check = (value) => typeof value === "boolean";
const present: Check = (value) => value !== undefined;
const id: Check = (value) =>
  typeof value === "string" && value.length < 2048 && callIdPattern.test(value);

/** Accepts only a loopback address, because callers send the token to an endpoint. */
const endpoint: Check = (value) => {
  const port = typeof value === "string" && /^ws:\/\/127\.0\.0\.1:(\d{1,5})$/.exec(value)?.[1];
  return Number(port) > 0 && Number(port) < 65_536;
};
const socketName: Check = (value) => typeof value === "string" && /^[a-z0-9]{1,64}$/.test(value);
const duration: Check = (value) => count(value) && (value as number) <= maxTimeoutMs;

const optional =
  (check: Check): Check =>
  (value) =>
    value === undefined || check(value);
const listOf = (check: Check): Check =>
  Object.assign((value: unknown) => Array.isArray(value) && value.every(check), {
    badPath(value: unknown): string | undefined {
      if (!Array.isArray(value)) return undefined;
      const index = value.findIndex((item) => !check(item));
      return pathTo(index, check, value[index]);
    },
  });
const oneOf =
  (choices: readonly unknown[]): Check =>
  (value) =>
    choices.includes(value);
const object = (shape: Shape): Check =>
  Object.assign((value: unknown) => isObject(value) && badField(value, shape) === undefined, {
    badPath: (value: unknown) => (isObject(value) ? badField(value, shape) : undefined),
  });

function badField(value: Record<string, unknown>, shape: Shape): string | undefined {
  for (const field in shape) {
    const check = shape[field] as Check;
    if (!check(value[field])) return pathTo(field, check, value[field]);
  }
  return undefined;
}

function pathTo(step: string | number, check: Check, value: unknown): string {
  const rest = check.badPath?.(value);
  return rest ? `${step}.${rest}` : String(step);
}

const failure = object({ code: name, message: text });
const provides = listOf(
  object({
    name,
    effect: oneOf(effects),
    description: optional(text),
    input: optional(isObject),
    timeoutMs: optional(duration),
    approval: optional(flag),
    approvalDepends: optional(flag),
    approvalTimeoutMs: optional(count),
    reconcileAfterMs: optional(count),
    listed: optional(flag),
    mcp: optional(isObject),
  }),
);
const needs = optional(listOf(object({ name, optional: optional(flag) })));
const expected = object({
  id: name,
  provides,
  needs,
  stream: optional(name),
  failure: optional(text),
  reserved: optional(flag),
  onDemand: optional(flag),
  leaving: optional(flag),
});
const approvalRule: Check = (value) => Array.isArray(value) && name(value[0]) && flag(value[1]);
const node = object({
  id: name,
  role: oneOf(roles),
  incarnation: name,
  epoch: count,
  provides,
  needs,
  stream: optional(name),
  expects: optional(listOf(expected)),
  approval: optional(listOf(approvalRule)),
  endpoint: optional(endpoint),
  socket: optional(socketName),
  pid: optional(count),
  machine: optional(name),
});
const addressed = { from: name, to: name };
const ordered = { generation: count, seq: count };

const shapes = new Map<unknown, Shape>(
  Object.entries<Shape>({
    // `listen` checks the version and the token, which have errors of their own.
    hello: { since: optional(object(ordered)), incarnation: optional(name) },
    welcome: { version: count },
    // The router checks the rest of the row, so that it can answer a bad one with `denied`.
    register: { node: object({ id: name }), bound: optional(listOf(name)) },
    registered: { id: name },
    denied: { id: name, error: failure },
    subscribe: {
      topics: (value) => listOf(name)(value) && (value as []).length <= maxTopics,
      change: optional(oneOf(["add", "remove"])),
    },
    goodbye: {},
    refused: { error: failure },
    skipped: { count, error: failure },
    dropped: { topic: optional(name), count },
    broadcast: { from: name, topic: name, data: present },
    call: {
      ...addressed,
      id,
      name,
      args: present,
      session: optional(name),
      owner: optional(text),
      agent: optional(name),
      metadata: optional(isObject),
      timeoutMs: optional(duration),
      approved: optional(flag),
      incarnation: optional(name),
    },
    reply: { ...addressed, id, error: optional(failure) },
    progress: { ...addressed, id, data: present },
    cancel: { ...addressed, id },
    release: { ...addressed, caller: name, upTo: count },
    snapshot: {
      ...ordered,
      nodes: listOf(node),
      bindings: listOf(listOf(name)),
      closed: optional(listOf(name)),
      leaving: optional(listOf(name)),
    },
    online: { ...ordered, node },
    offline: { ...ordered, id: name },
  } satisfies Record<Message["type"], Shape>),
);

export function badFieldOfRow(row: unknown): string | undefined {
  return node.badPath?.(row);
}

/** Checks a decoded value's envelope. Fields that are not known are allowed, and ignored. */
export function toMessage(value: unknown): Message {
  const shape = isObject(value) ? shapes.get(value.type) : undefined;
  if (!isObject(value) || !shape) {
    throw new LogosError("bad_message", 'A message must be an object with a known "type".');
  }
  const field = badField(value, shape);
  if (field) {
    throw new LogosError("bad_message", `"${field}" is missing or wrong in this ${value.type}.`);
  }
  if (value.type === "reply" && "result" in value === "error" in value) {
    throw new LogosError("bad_message", 'A reply must have either "result" or "error".');
  }
  return value as Message;
}
