// Decides how much a caller is shown of a session. Errors and reports were written for the operator, so
// their paths are removed. The metadata and a chart's context are the server's, and not the owner's.
import type { UndoReport } from "../../../store/session/entries.ts";
import type { SessionInfo, SessionSnapshot, UnsettledCall } from "../../api/types.ts";
import type { Principal } from "../../http/auth/authenticator.ts";
import { publicFailure, withoutInternals } from "../../http/problem.ts";
import type { SessionEvent } from "../../render/events.ts";

export function disclosedInfo(
  { metadata, reason, ...info }: SessionInfo,
  { may }: Principal,
): SessionInfo {
  info.unsettled &&= info.unsettled.map(disclosedUnsettled);
  if (!may("review")) return info;
  return { ...info, metadata, reason: reason && withoutInternals(reason) };
}

export function disclosedSnapshot(
  { context, ...snapshot }: SessionSnapshot<unknown>,
  { may }: Principal,
): object {
  return may("review") ? { ...snapshot, context } : snapshot;
}

export function disclosedUnsettled(call: UnsettledCall): UnsettledCall {
  return { ...call, reason: withoutInternals(call.reason) };
}

export function disclosedReport({ undone, left, conflicts }: UndoReport): UndoReport {
  const disclosed = (items: UndoReport["left"]): UndoReport["left"] =>
    items.map((item) => ({ ...item, reason: withoutInternals(item.reason) }));
  return { undone, left: disclosed(left), conflicts: disclosed(conflicts) };
}

export function disclosedEvent(event: SessionEvent, { may }: Principal): SessionEvent {
  if (event.type === "undo") return { ...event, report: disclosedReport(event.report) };
  if (event.type === "verdict") {
    const rulings = event.rulings.map((each) => ({
      ...each,
      reason: each.reason && withoutInternals(each.reason),
    }));
    return { ...event, rulings };
  }
  return "error" in event && event.error
    ? { ...event, error: publicFailure(event.error, may("operate")) }
    : event;
}
