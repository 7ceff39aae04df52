// The package's public exports. Every plugin imports this file, so `start` and `connect` load their
// own code only when they are called.

import type { AnyPlugin } from "../actors/plugin/tool-types.ts";
import type { Logos, TypedLogos } from "./api/types.ts";
import type { Config } from "./config/schema.ts";

export { currentSession } from "../actors/harness/agent/current-session.ts";
export { agentLoop } from "../actors/harness/agent/default-agent.ts";
export { type Agent, type AgentEvent, defineAgent } from "../actors/harness/agent/definition.ts";
export { map } from "../actors/harness/agent/map.ts";
export { retry } from "../actors/harness/agent/retry.ts";
export { type Steps, savepoint, steps, subAgent } from "../actors/harness/agent/steps.ts";
export { strict } from "../actors/harness/agent/strict.ts";
export type { TurnResult } from "../actors/harness/requests.ts";
export type { Script } from "../actors/model/scripted.ts";
export {
  definePlugin,
  type Plugin,
  type Tool,
  type ToolContext,
  tool,
} from "../actors/plugin/definition.ts";
export { type ErrorCode, LogosError } from "../protocol/errors.ts";
export type { Json } from "../protocol/json.ts";
export type { UndoReport } from "../store/session/entries.ts";
export type { Logos, Session, SessionInfo } from "./api/types.ts";
export type { Config } from "./config/schema.ts";
export type { SessionEvent } from "./render/events.ts";

type StartConfig = string | (Config & { home?: string });
type Handle<P extends AnyPlugin> = [P] extends [never] ? Logos : TypedLogos<P>;

/**
 * Runs a system, from a config or the path of one. Paths in an object are relative to the working
 * folder. If the same system is already running on that home, it is joined. `P`, the type of your
 * plugins, checks the tools that you call.
 *
 * @example
 * const logos = await start("logos.json");
 * const { text } = await logos.session("march").prompt("Book the open invoices.");
 * await logos.close();
 */
export function start<P extends AnyPlugin = never>(config: StartConfig): Promise<Handle<P>>;
/** Runs a system, whose tools are called with no types. */
export function start(config: StartConfig): Promise<Logos>;
export async function start(config: StartConfig): Promise<Logos> {
  return (await import("./api/open.ts")).startSystem(config);
}

/**
 * Joins a system that is running, such as one kept by `logos up`. `home` defaults to `.logos`.
 *
 * @example
 * const logos = await connect({ home: ".logos" });
 * const total = await logos.call("add", { n: 2 });
 */
export function connect<P extends AnyPlugin = never>(options?: {
  home?: string;
}): Promise<Handle<P>>;
/** Joins a running system, whose tools are called with no types. */
export function connect(options?: { home?: string }): Promise<Logos>;
export async function connect(options: { home?: string } = {}): Promise<Logos> {
  return (await import("./api/open.ts")).connectToSystem(options);
}
