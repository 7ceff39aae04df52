// What a notification says, and which entries give one. This does no I/O. A notification has names and
// codes, and never a prompt, an argument or a result.
import { createHash } from "node:crypto";
import { originOf } from "../../protocol/call-id.ts";
import type { JsonObject } from "../../protocol/json.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import type { NotificationType } from "./settings.ts";

/** `id` is the same whenever the same entry is read. `at` is in milliseconds since 1970. */
export type Notification = { id: string; type: NotificationType; at: number; data: JsonObject };

/** How far a session has been read, with what later entries do not repeat. It is stored as it is. */
export type SessionCursor = {
  position: number;
  at: number;
  /** Before this position, a fork's or an import's entries are the original's. */
  ownFrom: number;
  owner?: string;
  /** A sub-agent's turns are parts of its parent's, and an MCP client's are single calls. */
  hasNoTurns?: true;
  /** The tool of each open call, until its outcome is known or has been notified as unknown. */
  tools: Record<string, string>;
};

/** `place` names an entry: its stream, its position and its time. */
export function notificationAt(
  place: { source: string; seq: number; at: number },
  type: NotificationType,
  data: Record<string, string | number | undefined>,
): Notification {
  const { source, seq, at } = place;
  const digest = createHash("sha256").update(`${source} ${seq} ${at}`).digest("hex");
  return { id: `msg_${digest.slice(0, 32)}`, type, at, data: data as JsonObject };
}

/** Moves the cursor over the next entry, and returns the notification that the entry gives, if any. */
export function advance(
  session: string,
  cursor: SessionCursor,
  entry: SessionEntry,
): Notification | undefined {
  const { seq, at } = entry;
  Object.assign(cursor, { position: seq, at });
  const notify = (type: NotificationType, data: Record<string, string | number | undefined> = {}) =>
    notificationAt({ source: session, seq, at }, type, {
      session,
      owner: cursor.owner,
      seq,
      ...data,
    });
  switch (entry.type) {
    case "profile":
      cursor.owner = entry.owner;
      return undefined;
    case "parent":
    case "client":
      cursor.hasNoTurns = true;
      return undefined;
    case "tool.call":
      cursor.tools[entry.call] = entry.name;
      return undefined;
    case "approval.request": {
      const { call, expiresAt } = entry;
      return notify("approval.requested", {
        seq: originOf(call).seq,
        tool: cursor.tools[call],
        expiresAt,
      });
    }
    case "outcome.unknown":
    case "tool.result": {
      const { call } = entry;
      const tool = cursor.tools[call];
      delete cursor.tools[call];
      const code = "error" in entry ? entry.error.code : undefined;
      if (tool === undefined || code === undefined || code === "denied" || code === "cancelled")
        return undefined;
      const about = { seq: originOf(call).seq, tool };
      return code === "outcome_unknown"
        ? notify("outcome.unknown", about)
        : notify("call.failed", { ...about, code });
    }
    case "held":
      return notify("session.held");
    case "turn.end":
      if (cursor.hasNoTurns) return undefined;
      return entry.error ? notify("turn.failed", { code: entry.error.code }) : notify("turn.ended");
    default:
      return undefined;
  }
}
