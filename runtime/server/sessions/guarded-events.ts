// Some events are not an owner's to send: those that count as approvals, and those that a webhook sends. This
// guards the sending of them, and their copying by a fork, which would have the chart act on them again.
import type { Session } from "../../api/types.ts";
import { assertMay } from "../../http/auth/authenticator.ts";
import type { SessionEvent } from "../../render/events.ts";
import type { RequestContext } from "../route.ts";

export function isWebhookEvent({ config }: RequestContext, type: string): boolean {
  return Object.values(config.webhooks ?? {}).some(({ event }) => event === type);
}

/** Forks a session, if the caller may send each event that the copy would hold. */
export async function forkAsCaller(
  context: RequestContext,
  session: Session,
  options: { at?: number; as?: string },
): Promise<Session> {
  const { principal, config, allowance } = context;
  const done = allowance.open("forks");
  try {
    // The position is fixed first, so that the copy cannot get an event that comes after the check.
    const at = options.at ?? (await session.snapshot()).seq;
    let previous: SessionEvent | undefined;
    for await (const each of session.events({ after: 0, follow: false })) {
      // A fork copies to the end of the commit that `at` is in, and one commit's entries have the same time.
      if (previous && previous.seq >= at && previous.at !== each.at) break;
      previous = each;
      if (each.type !== "event") continue;
      const { type } = each.event;
      if (isWebhookEvent(context, type)) assertMay(principal, "operate", "copy a webhook's event");
      if (config.approvalEvents.includes(type)) assertMay(principal, "approve", "copy an approval");
    }
    return await session.fork({ ...options, at });
  } finally {
    done();
  }
}
