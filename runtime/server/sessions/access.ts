// Finds the session that a caller means, for every protocol. Each owner has a namespace of their own: a
// name that they choose becomes an id with a hash of both, so it can never meet another owner's.
import { hash } from "node:crypto";
import { hasCode } from "../../../protocol/errors.ts";
import type { JsonObject } from "../../../protocol/json.ts";
import { checkLine, streamNamePattern } from "../../../protocol/names.ts";
import type { OpenOptions, Session, SessionOptions } from "../../api/types.ts";
import { assertMay } from "../../http/auth/authenticator.ts";
import { Refusal } from "../../http/problem.ts";
import type { RequestContext } from "../route.ts";

export type AccessContext = Pick<RequestContext, "logos" | "config" | "principal" | "noteSession">;

/** `review` is to read a session or to decide its calls. `change` is all else. */
export type Purpose = "review" | "change";

export type Reached = { session: Session; isOwn: boolean };

const maxNameChars = 256;

/** Returns a digest of some values, as hexadecimal digits. */
export function digestOf(values: unknown, digits: number): string {
  return hash("sha256", JSON.stringify(values)).slice(0, digits);
}

/** Returns the id of the session that an owner calls `name`. With no owner, that is the name itself if it can be. */
export function idOfName(owner: string | undefined, name: string): string {
  checkLine(name, "A session's id", maxNameChars);
  if (owner === undefined && streamNamePattern.test(name)) return name;
  const readable = name
    .replace(/[^A-Za-z0-9_-]+/g, "-")
    .replace(/^[_-]+/, "")
    .slice(0, 22);
  return `${readable || "session"}-${digestOf([owner ?? null, name], 24)}`;
}

/** Finds one of the caller's own sessions, by the name that they gave it or by its id. */
export async function findOwn(
  context: AccessContext,
  name: string,
  purpose: Purpose,
): Promise<Session | undefined> {
  const { owner, may } = context.principal;
  // A sub-agent may have tools that its owner is not offered, so only its parent gives it work.
  const filter: OpenOptions = {
    ...(owner !== undefined && { owner }),
    ...(purpose === "change" && !may("operate") && { parent: null }),
  };
  return (await find(context, name, filter)) ?? find(context, idOfName(owner, name), filter);
}

/** Finds a session that the caller may use. To anyone else, it is as if there were none. */
export async function findSession(
  context: AccessContext,
  name: string,
  purpose: Purpose,
): Promise<Reached | undefined> {
  const own = await findOwn(context, name, purpose);
  if (own) return { session: own, isOwn: true };
  const other = context.principal.may("review") && (await find(context, name, {}));
  if (!other) return undefined;
  if (purpose === "change")
    assertMay(context.principal, "operate", "change another owner's session");
  return { session: other, isOwn: false };
}

/** Works as `findSession` does, for the `{id}` in a route's path, and refuses if there is none. */
export async function reachSession(context: RequestContext, purpose: Purpose): Promise<Reached> {
  const reached = await findSession(context, context.params.id ?? "", purpose);
  if (!reached) throw new Refusal("unknown_session", "There is no such session.");
  return reached;
}

/** Creates a session for the caller. Only an operator may name another `owner`, or give `metadata`. */
export async function createSession(
  context: AccessContext,
  options: SessionOptions,
): Promise<Session> {
  const { logos, principal } = context;
  const { owner = principal.owner, metadata: given } = options;
  if (owner !== principal.owner)
    assertMay(principal, "operate", "create a session for another owner");
  if (given !== undefined) assertMay(principal, "operate", "set a session's metadata");
  const own = owner === principal.owner ? principal.metadata : undefined;
  const metadata: JsonObject | undefined = (own ?? given) && { ...own, ...given };
  const session = await logos.createSession({
    ...options,
    owner,
    metadata,
    agent: agentFor(context, options.agent),
  });
  context.noteSession(session.id);
  return session;
}

/** Returns the session that the caller has under this name, and creates it if there is none. */
export async function sessionNamed(
  context: AccessContext,
  name: string,
  agent: string | undefined,
): Promise<Session> {
  const found = await findSession(context, name, "change");
  return (
    found?.session ?? createSession(context, { id: idOfName(context.principal.owner, name), agent })
  );
}

/** Lists the agents that the caller may begin a session with. The first is the default. */
export function offeredAgents({
  logos,
  config,
  principal,
}: AccessContext): { name: string; description?: string }[] {
  const all = logos.agents();
  const listed =
    config.agents?.flatMap((name) => all.filter((agent) => agent.name === name)) ?? all;
  return principal.may("operate") ? [...new Set([...listed, ...all])] : listed;
}

function agentFor(context: AccessContext, wanted: string | undefined): string | undefined {
  const names = offeredAgents(context).map(({ name }) => name);
  const agent = wanted ?? names[0];
  if (agent === undefined ? context.config.agents === undefined : names.includes(agent))
    return agent;
  throw new Refusal(
    "bad_usage",
    `There is no such agent. The agents are: ${names.join(", ") || "none"}.`,
  );
}

async function find(
  context: AccessContext,
  id: string,
  filter: OpenOptions,
): Promise<Session | undefined> {
  if (!streamNamePattern.test(id)) return undefined;
  try {
    const session = await context.logos.openSession(id, filter);
    context.noteSession(id);
    return session;
  } catch (error) {
    if (hasCode(error, "unknown_session")) return undefined;
    throw error;
  }
}
