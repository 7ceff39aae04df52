// `logos pending` lists what waits for a person, from the index, whether or not Logos is running.
import { checkOwner } from "../../../protocol/names.ts";
import {
  type ListingKey,
  listingKeyOf,
  type SessionSummary,
} from "../../../store/index/summary.ts";
import { listSummaries } from "../../../store/session/listing.ts";
import { loadSession } from "../../../store/session/load.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";
import type { PendingCall, UnsettledCall } from "../../api/types.ts";
import { pendingIn } from "../../client/decisions/approvals.ts";
import { unsettledIn } from "../../client/decisions/settlements.ts";
import { oneLine, printErr, printJson, printTable, utc } from "../output.ts";
import { type CommonOptions, transcriptOf, warnIfElsewhere } from "../project.ts";

/** `since` is when the session last changed, and `command` is how to answer. */
type Item = { session: string; owner?: string; since: number; command: string } & (
  | ({ type: "approval" } & PendingCall)
  | ({ type: "outcome" } & UnsettledCall)
  | { type: "event"; events: string[] }
  | { type: "hold"; reason: string }
);

const pageSize = 1000;

export async function pending(options: CommonOptions & { owner?: string }): Promise<void> {
  warnIfElsewhere(options);
  const transcript = await transcriptOf(options);
  const owner = options.owner === undefined ? undefined : checkOwner(options.owner);
  const items: Item[] = [];
  for (let after: ListingKey | undefined, isFirst = true; isFirst || after; isFirst = false) {
    const page = await listSummaries(transcript, {
      order: "oldest",
      isAwaiting: true,
      owner,
      after,
      limit: pageSize,
    });
    for (const summary of page) items.push(...(await itemsOf(transcript, summary)));
    const last = page[pageSize - 1];
    after = last && listingKeyOf(last, "oldest");
  }
  if (options.json) return printJson(items);
  if (items.length === 0) return printErr("Nothing waits for a person.");
  printTable([
    ["SINCE (UTC)", "OWNER", "WAITS FOR", "ANSWER WITH"],
    ...items.map((item) => [
      utc(item.since).slice(0, 19),
      oneLine(item.owner ?? "-", 30),
      oneLine(describe(item), 70),
      item.command,
    ]),
  ]);
}

async function itemsOf(
  transcript: Transcript,
  { id, owner, updatedAt, awaits = {}, reason = "" }: SessionSummary,
): Promise<Item[]> {
  const common = { session: id, owner, since: updatedAt };
  if (awaits.resume) return [{ type: "hold", ...common, reason, command: `logos resume ${id}` }];
  if (awaits.events)
    return [
      {
        type: "event",
        ...common,
        events: awaits.events,
        command: `logos send ${id} ${awaits.events.join("|")}`,
      },
    ];
  const state = await loadSession(transcript, id);
  return [
    ...pendingIn([state]).map(
      (call): Item => ({
        type: "approval",
        ...call,
        ...common,
        command: `logos approve|deny ${id} ${call.seq}`,
      }),
    ),
    ...unsettledIn([state]).map(
      (call): Item => ({
        type: "outcome",
        ...call,
        ...common,
        command: `logos settle ${id} ${call.seq} --happened|--not-happened`,
      }),
    ),
  ];
}

function describe(item: Item): string {
  if (item.type === "hold") return `a resume: ${item.reason}`;
  if (item.type === "event") return `an event: ${item.events.join(", ")}`;
  return `${item.type === "approval" ? "approval" : "the outcome"} of ${item.tool} ${JSON.stringify(item.args)}`;
}
