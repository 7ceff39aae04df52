// Applies retention or an erasure to an event stream, as its writer. Besides the entries, the
// observer's stream holds each feed's position in each session, which must go with that session.
import type { Stream, Transcript, Writer } from "../../store/stream/transcript.ts";
import { isEmptyRewrite, planEventRewrite } from "../../store/system/event-rewrites.ts";
import type { ForgetOrder, ForgetResult } from "../../store/system/forgetting.ts";
import { nameTestOf } from "../../store/system/removals.ts";
import { forgetPositions } from "../exports/positions.ts";

/** The attachment that has the version of the last membership event. Its key keeps an older name. */
export const versionKey = "place";
/** The attachment that has the version of the routing table at the last erasure. */
export const erasedUpToKey = "erasedUpTo";

/** An erasure changes the entries up to position `upTo`, by default all of them. */
export async function forgetEvents(
  { transcript, stream, writer }: { transcript: Transcript; stream: Stream; writer: Writer },
  order: ForgetOrder,
  upTo?: number,
): Promise<ForgetResult> {
  const { entries, rewrite } = await planEventRewrite(transcript, stream, order, upTo);
  const isErased = order.erase && nameTestOf(order.erase);
  const { attach, release } = await forgetPositions(transcript, stream, isErased);
  if (order.heard) attach.push([erasedUpToKey, order.heard]);
  // An erasure renames rows, so the next observer must begin with a snapshot of the routing table.
  const change = { ...rewrite, attach, release: order.erase ? [...release, versionKey] : release };
  if (change.replace.length > 0) await writer.rewrite(change);
  else if (!isEmptyRewrite(change)) await writer.append([], change);
  return { entries };
}
