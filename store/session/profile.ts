// A session's profile says whom it is for, and narrows what it may do. It is the entry that
// `createSession` records, and nothing changes it afterwards. Sub-agents and forks inherit it.
import type { JsonObject } from "../../protocol/json.ts";
import type { CallIdentity } from "../../protocol/messages.ts";
import { sessionStream, type Transcript } from "../stream/transcript.ts";

export type Profile = {
  /** The one of the config's `agents` that the session begins with. */
  agent?: string;
  owner?: string;
  metadata?: JsonObject;
  /** The only tools that the session may use. `*` in a name stands for any characters. */
  tools?: string[];
  system?: string;
  /** The name of one of the config's `models`. */
  model?: string;
  /** The session runs the built-in loop, whatever chart its agent has. */
  loop?: boolean;
  /** For a sub-agent, the `tools` of each agent above it, all of which limit it too. */
  inheritedTools?: string[][];
};

export type ProfileEntry = { type: "profile" } & Profile;

export function profileIn(entry: Profile): Profile {
  const { agent, owner, metadata, tools, system, model, loop, inheritedTools } = entry;
  const fields = Object.entries({
    agent,
    owner,
    metadata,
    tools,
    system,
    model,
    loop,
    inheritedTools,
  });
  return Object.fromEntries(fields.filter(([, value]) => value !== undefined));
}

export async function readProfile(transcript: Transcript, session: string): Promise<Profile> {
  return (await readOpening(transcript, session)).profile;
}

/** Reads only a session's first entries. A profile follows the header, or in a sub-agent, the `parent` entry. */
export async function readOpening(
  transcript: Transcript,
  session: string,
): Promise<{ profile: Profile; isSubAgent: boolean; hasBegun: boolean }> {
  const stream = sessionStream(session);
  const second = await transcript.entry(stream, 2);
  const isSubAgent = second?.type === "parent";
  const entry = isSubAgent ? await transcript.entry(stream, 3) : second;
  const profile = entry?.type === "profile" ? profileIn(entry as Profile) : {};
  return { profile, isSubAgent, hasBegun: second !== undefined };
}

export function identityIn({ owner, agent, metadata }: CallIdentity): CallIdentity {
  return { owner, agent, metadata };
}
