// Names the places that an erasure cannot reach, for its report. Some can be looked for, such as
// forks. Logos has no record of others, such as backups, so every report lists those.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { listingKeyOf, type SummaryQuery } from "../../store/index/summary.ts";
import { listSummaries } from "../../store/session/listing.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import type { ErasureRecord } from "../../store/system/removals.ts";
import type { Unreached } from "./erasure-report.ts";
import type { ForgettingSystem } from "./system.ts";

const summariesPerPage = 5000;

/** The folders of the home in which a command has set files aside for its user. */
const setAside = {
  moved: "the files from before `logos move`",
  replaced: "the files from before `logos restore`",
  damaged: "the files that a repair replaced",
};

const always: Unreached[] = [
  {
    kind: "backups",
    message: "Backups, exports and copies of the home have it, as do sessions imported from those.",
  },
  {
    kind: "traces",
    message: "Any traces and notifications that were sent stay with their receiver.",
  },
  {
    kind: "outside",
    message:
      "Tools, MCP servers and the model's provider keep what they were sent. That includes what a " +
      "tool copied into shared state, or gave to another session.",
  },
];

export function unreachedInPlugin({
  plugin: name,
  kind,
  count,
}: NonNullable<ErasureRecord["unreached"]>[number]): Unreached {
  const times = count === 1 ? "once" : `${count} times`;
  if (kind === "shared-state") {
    const message = `It changed the shared state of the plugin "${name}" ${times}, and that stays.`;
    return { kind, name, message };
  }
  if (kind === "owner-state") {
    const message = `It changed its owner's state in the plugin "${name}" ${times}, and that stays until \`logos erase --owner\`.`;
    return { kind, name, message };
  }
  if (kind === "snapshot") {
    const message = `Retention has dropped the record of who changed the shared state of the plugin "${name}" earlier.`;
    return { kind: "shared-state", name, message };
  }
  const message = `Other callers of the plugin "${name}" overwrote what it wrote ${times}, and their anchors may hold that.`;
  return { kind: "anchor", name, message };
}

export async function findUnreached(
  { home, transcript, isCluster }: Pick<ForgettingSystem, "home" | "transcript" | "isCluster">,
  erased: Set<string>,
): Promise<Unreached[]> {
  const found = (await findForks(transcript, erased)).map(
    (name): Unreached => ({
      kind: "fork",
      name,
      message: `The fork "${name}" has a copy. Erase it with \`logos erase ${name}\`.`,
    }),
  );
  for (const [name, what] of Object.entries(setAside)) {
    const folder = join(home.path, name);
    const message = `${folder} has ${what}. Delete that folder.`;
    if (existsSync(folder)) found.push({ kind: "set-aside", name: folder, message });
  }
  if (isCluster) {
    const message =
      "A machine that is away cleans its home when it rejoins, and any may have a moved/ folder. " +
      "NATS has the id in its recent membership events, and its files may hold deleted bytes.";
    found.push({ kind: "cluster", message });
  }
  return [...found, ...always];
}

/** Returns the forks of these sessions, and the forks of those. */
async function findForks(transcript: Transcript, sessions: Set<string>): Promise<string[]> {
  const forksOf = new Map<string, string[]>();
  const query: SummaryQuery = { order: "oldest", limit: summariesPerPage };
  for (;;) {
    const page = await listSummaries(transcript, query);
    for (const { id, forkedFrom } of page)
      if (forkedFrom) forksOf.set(forkedFrom, [...(forksOf.get(forkedFrom) ?? []), id]);
    const last = page[summariesPerPage - 1];
    if (!last) break;
    query.after = listingKeyOf(last, query.order);
  }
  // A set's iterator also visits what is added during the loop.
  const related = new Set(sessions);
  for (const name of related) for (const fork of forksOf.get(name) ?? []) related.add(fork);
  return [...related].filter((name) => !sessions.has(name));
}
