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
  /** For a sub-agent, the `tools` of each agent above it, all of which limit it too. */
  inheritedTools?: string[][];
};

export type ProfileEntry = { type: "profile" } & Profile;

export function profileIn(entry: Profile): Profile {
  const { agent, owner, metadata, tools, system, model, inheritedTools } = entry;
  const fields = Object.entries({ agent, owner, metadata, tools, system, model, inheritedTools });
  return Object.fromEntries(fields.filter(([, value]) => value !== undefined));
}

/** Reads a session's profile alone. It follows the header, or in a sub-agent, the `parent` entry. */
export async function readProfile(transcript: Transcript, session: string): Promise<Profile> {
  const stream = sessionStream(session);
  const second = await transcript.entry(stream, 2);
  const entry = second?.type === "parent" ? await transcript.entry(stream, 3) : second;
  return entry?.type === "profile" ? profileIn(entry as Profile) : {};
}

export function identityIn({ owner, agent, metadata }: CallIdentity): CallIdentity {
  return { owner, agent, metadata };
}
