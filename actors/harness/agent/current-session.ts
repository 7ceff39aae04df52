// Lets a chart read whose session it is running. A worker runs many sessions, but computes each
// transition without a pause, so one variable can name the session for as long as that takes.
import type { JsonObject } from "../../../protocol/json.ts";
import type { CallIdentity } from "../../../protocol/messages.ts";
import type { Untyped } from "../../plugin/tool-types.ts";

export type CurrentSession = {
  id: string;
  owner: string | undefined;
  /** This is `{}` if the session has none. */
  metadata: Record<string, Untyped>;
  /** The one of the config's `agents` that is active. */
  agent: string | undefined;
};

type Source = { stream: { name: string }; identity: CallIdentity };

// A registered symbol, because a chart's copy of this file is not the one in the worker's bundle.
const key = Symbol.for("logos.currentSession");
const shared = globalThis as { [key]?: Source };

/**
 * Returns the session that a chart is running in. Call it in a guard, an action, `context` or `input`.
 *
 * @example
 * guards: { isPro: () => currentSession().metadata.plan === "pro" }
 */
export function currentSession(): CurrentSession {
  const source = shared[key];
  if (!source)
    throw new Error(
      "currentSession() works only in an agent's guards, actions, context and inputs, before any await.",
    );
  const { owner, agent, metadata = {} as JsonObject } = source.identity;
  return { id: source.stream.name, owner, agent, metadata: structuredClone(metadata) };
}

export function inSession<T>(source: Source, work: () => T): T {
  const outer = shared[key];
  shared[key] = source;
  try {
    return work();
  } finally {
    shared[key] = outer;
  }
}
