// Rewinds a session for a caller, within their permissions. The sessions' route, a regenerate and an edit
// all come through here.
import { hasCode } from "../../../protocol/errors.ts";
import type { UndoReport } from "../../../store/session/entries.ts";
import type { RewindOptions, Session } from "../../api/types.ts";
import { assertMay, type Principal } from "../../http/auth/authenticator.ts";
import { Refusal } from "../../http/problem.ts";
import { disclosedReport } from "./disclosure.ts";

export async function rewindFor(
  principal: Principal,
  session: Session,
  options: RewindOptions,
): Promise<UndoReport> {
  if (options.force) assertMay(principal, "undo", "force a rewind");
  const preview = (): Promise<UndoReport> => session.rewind({ ...options, dryRun: true });
  if (options.dryRun) return preview();
  // The plan keeps the rewind to the calls that were judged here, though a running turn may make more.
  const plan = principal.may("undo") ? undefined : await preview();
  if (plan) {
    assertNothingStands(plan);
    assertPermitted(principal, plan);
  }
  return session.rewind({ ...options, plan }).catch(async (error) => {
    const report = hasCode(error, "conflict") && (await preview().catch(() => undefined));
    if (report) assertNothingStands(options.force ? { ...report, left: [] } : report);
    throw error;
  });
}

/** Throws a 409 that lists the effects which cannot be taken back, if there are any. */
export function assertNothingStands(report: UndoReport): void {
  const { left, conflicts } = disclosedReport(report);
  const tools = [...new Set([...left, ...conflicts].map(({ tool }) => tool))];
  if (tools.length === 0) return;
  const message = `These cannot be taken back, and running the turn again would repeat them: ${tools.join(", ")}.`;
  throw new Refusal("conflict", message, { members: { left, conflicts } });
}

/** A compensation acts on the world, as a refund does, so a customer's regenerate must not set one off. */
function assertPermitted(principal: Principal, { undone }: UndoReport): void {
  const compensated = undone.find(({ how }) => how === "compensated");
  if (compensated) assertMay(principal, "undo", `take back a call to ${compensated.tool}`);
  if (undone[0]) assertMay(principal, "rewind", `take back a call to ${undone[0].tool}`);
}
