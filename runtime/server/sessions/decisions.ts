// Records a caller's decision on a call that awaits approval, for the sessions' route and for `useChat`.
import { hasCode } from "../../../protocol/errors.ts";
import type { Session } from "../../api/types.ts";
import { assertMay, type Principal } from "../../http/auth/authenticator.ts";
import { Refusal } from "../../http/problem.ts";
import type { SessionEvent } from "../../render/events.ts";
import type { RequestContext } from "../route.ts";
import type { Reached } from "./access.ts";

/** `seq` and `session` name one call, so a decision that is sent again can never reach a later one. */
export type CallDecision = {
  seq: number;
  session?: string;
  approved: boolean;
  reason?: string;
  args?: object;
};

/** Reviewing others' sessions is no right to approve in one's own, or an approver could refund themselves. */
export function assertMayApprove(principal: Principal, { isOwn }: Reached): void {
  if (isOwn) assertMay(principal, "approve", "approve in your own session");
}

/** Resolves once the decision is recorded. Making the same decision again changes nothing. */
export async function recordDecision(
  context: RequestContext,
  reached: Reached,
  decision: CallDecision,
): Promise<void> {
  const { principal, allowance } = context;
  const { session } = reached;
  if (decision.approved) assertMayApprove(principal, reached);
  const named = { ...decision, session: decision.session ?? session.id, by: principal.owner };
  const record = (): Promise<void> => session.decide(named);
  try {
    // Another owner's turn does not count against the approver's own.
    await (reached.isOwn ? allowance.withTurn(session.id, record) : record());
  } catch (error) {
    if (!hasCode(error, "bad_usage", "conflict")) throw error;
    const earlier = await lastEventAbout(context, session, decision, "decision");
    if (
      earlier?.approved === decision.approved &&
      JSON.stringify(earlier.args) === JSON.stringify(decision.args)
    )
      return;
    if (earlier)
      throw new Refusal(
        "conflict",
        "That call has already been decided in another way, or its time ran out.",
      );
    const pending = await session.pending();
    const isPending = pending.some(
      (call) => call.seq === decision.seq && (call.session ?? session.id) === named.session,
    );
    throw isPending
      ? error
      : new Refusal("conflict", "No such call awaits approval.", { members: { pending } });
  }
}

/** Returns the last event of one type about the call at position `seq`, in a session or in its sub-agent. */
export async function lastEventAbout<Type extends "decision" | "settled">(
  { logos }: RequestContext,
  root: Session,
  { seq, session: id = root.id }: Pick<CallDecision, "seq" | "session">,
  type: Type,
): Promise<Extract<SessionEvent, { type: Type }> | undefined> {
  let [call, last]: [string?, SessionEvent?] = [];
  try {
    const { owner } = await root.info();
    const session =
      id === root.id ? root : await logos.openSession(id, owner === undefined ? {} : { owner });
    for await (const event of session.events({ after: seq - 1, follow: false })) {
      if (event.type === "call" && event.seq === seq) call = event.call;
      if (call === undefined) break;
      if (event.type === type && "call" in event && event.call === call) last = event;
    }
  } catch (error) {
    if (!hasCode(error, "unknown_session", "bad_usage")) throw error;
  }
  return last as Extract<SessionEvent, { type: Type }> | undefined;
}
