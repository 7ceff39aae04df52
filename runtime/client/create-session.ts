// Implements `createSession` and `openSession`. The client writes a session's first entries itself, as it does for a fork,
// so a session that is created and never prompted costs no harness.
import { isDeepStrictEqual } from "node:util";
import { LogosError } from "../../protocol/errors.ts";
import { isObject, type JsonObject, toJson } from "../../protocol/json.ts";
import {
  checkOwner,
  checkSessionId,
  maxMetadataBytes,
  toolPatternPattern,
} from "../../protocol/names.ts";
import { loadSession } from "../../store/session/load.ts";
import { type Profile, profileIn, readOpening } from "../../store/session/profile.ts";
import { assertSessionExists, createSession, unknownSession } from "../../store/session/tree.ts";
import { sessionStream } from "../../store/stream/transcript.ts";
import type { ClientSettings } from "../../supervision/specs.ts";
import type { OpenOptions, SessionOptions } from "../api/types.ts";
import type { Client } from "./client.ts";
import { ClientSession, newSessionId } from "./session.ts";

const maxToolPatterns = 1024;

/**
 * A session that exists is returned if it was created in the same way, so a retry is safe. With
 * `checksOnlyGiven`, an option that is left out need not match.
 */
export async function ensureSession(
  client: Client,
  { id = newSessionId(), ...options }: SessionOptions,
  { checksOnlyGiven = false } = {},
): Promise<ClientSession> {
  const { transcript, joined } = client;
  const given = checkedProfile(options, joined);
  const wanted = profileIn({ ...given, agent: given.agent ?? joined.agents?.[0]?.name });
  const entries = [{ type: "profile" as const, ...wanted }];
  await createSession(transcript, checkSessionId(id), entries).catch(async (error) => {
    // Another process may have created the session in the same moment.
    if (!(await transcript.has(sessionStream(id)))) throw error;
  });
  const { profile, id: stream } = await loadSession(transcript, id);
  const keys = checksOnlyGiven ? Object.keys(given) : Object.keys({ ...profile, ...given });
  const differing = (keys as (keyof Profile)[]).find(
    (key) => !isDeepStrictEqual(profile[key], wanted[key]),
  );
  if (differing === undefined)
    return new ClientSession(client, id, { stream, owner: profile.owner ?? null });
  throw new LogosError(
    "conflict",
    `There is already a session "${id}", with another "${differing}".`,
  );
}

/** Another owner's session is refused in the same words as one that does not exist. */
export async function openSession(
  client: Client,
  id: string,
  filter: OpenOptions,
): Promise<ClientSession> {
  const { transcript } = client;
  // An `owner` of undefined is most likely a user who was not found, and must not match every session.
  const owner = "owner" in filter ? checkOwner(filter.owner as string) : undefined;
  const { profile, isSubAgent, hasBegun } = await readOpening(transcript, checkSessionId(id));
  if (!hasBegun) await assertSessionExists(transcript, id);
  const isOtherOwner = owner !== undefined && owner !== profile.owner;
  if (isOtherOwner || (isSubAgent && filter.parent === null)) throw unknownSession(id);
  return new ClientSession(client, id, { owner: profile.owner ?? null });
}

function checkedProfile(options: Profile, { agents = [], models = [] }: ClientSettings): Profile {
  const { agent, owner, metadata, tools, system, model, loop } = options;
  const assertAmong = (name: string | undefined, known: string[], key: string): void => {
    if (name === undefined || known.includes(name)) return;
    const shown = JSON.stringify(String(name).slice(0, 80));
    refuse(
      `There is no ${key} ${shown}. The config's "${key}s" has ${known.join(", ") || "none"}.`,
    );
  };
  assertAmong(
    agent,
    agents.map(({ name }) => name),
    "agent",
  );
  assertAmong(model, models, "model");
  if (owner !== undefined) checkOwner(owner);
  if (system !== undefined && typeof system !== "string") refuse('"system" must be a text.');
  const isPattern = (each: unknown): boolean =>
    typeof each === "string" && toolPatternPattern.test(each);
  if (
    tools !== undefined &&
    !(Array.isArray(tools) && tools.length <= maxToolPatterns && tools.every(isPattern))
  )
    refuse(
      `"tools" must be a list of up to ${maxToolPatterns} names of tools, which may hold a *.`,
    );
  const checked = {
    agent,
    owner,
    tools,
    system,
    model,
    loop: loop || undefined,
    metadata: checkedMetadata(metadata),
  };
  return profileIn(toJson(checked, "The session's options") as Profile);
}

function checkedMetadata(given: unknown): JsonObject | undefined {
  if (given === undefined) return undefined;
  const metadata = toJson(given, "The metadata");
  if (!isObject(metadata)) return refuse('"metadata" must be a JSON object.');

  if (Buffer.byteLength(JSON.stringify(metadata)) <= maxMetadataBytes) return metadata;
  throw new LogosError("too_large", `The metadata are over ${maxMetadataBytes / 1024} KiB.`);
}

function refuse(message: string): never {
  throw new LogosError("bad_usage", message);
}
