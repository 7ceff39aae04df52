import { LogosError } from "./errors.ts";

/** What every model provider accepts as a tool's name. */
export const toolName = /^[A-Za-z0-9_-]{1,64}$/;

/** Session ids and plugin names become file names, so they cannot hold a path. */
export const streamName = /^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$/;
export const streamNameRule =
  "use 1 to 64 letters, digits, dots, dashes and underscores, starting with a letter or a digit";

export function checkSessionId(id: string): string {
  if (typeof id === "string" && streamName.test(id)) return id;
  const shown = JSON.stringify(String(id).slice(0, 80));
  throw new LogosError("bad_usage", `${shown} is not a valid session id: ${streamNameRule}.`);
}

/** The ids of the nodes that every system has. No plugin may take one. */
export const systemNodes = { supervisor: "supervisor", router: "router", model: "model" } as const;

/** Logos's own capabilities. The colon keeps them apart from tools, and out of the model's list. */
export const systemCalls = {
  model: "logos:model",
  join: "logos:join",
  leave: "logos:leave",
  wake: "logos:wake",
  ps: "logos:ps",
} as const;

/** `news` carries what children write, and their deaths, for whoever is watching. */
export const systemTopics = { news: "logos:news" } as const;

/** A session's harness uses this as its node id, its capability and its topic. */
export function sessionAddress(id: string): string {
  return `session:${id}`;
}
