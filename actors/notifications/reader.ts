// Reads the notifications that have not been delivered, from a session's stream or the supervisor's.
import type { Json } from "../../protocol/json.ts";
import { readPages } from "../../store/stream/read.ts";
import {
  type Entry,
  sessionStream,
  type Transcript,
  type Writer,
} from "../../store/stream/transcript.ts";
import { type ProcessBody, processStream } from "../../store/system/process-entries.ts";
import type { Reading } from "../exports/feed.ts";
import { cursorKeyOf } from "../exports/positions.ts";
import { entriesAfter, findOwnStart, fitsSession } from "../exports/session-entries.ts";
import { advance, type Notification, notificationAt, type SessionCursor } from "./notification.ts";
import type { NotificationType } from "./settings.ts";

/** The source that is the supervisor's stream. No session can have this name. */
export const processSource = "/processes";

/** Each new supervisor records every process again, so `failed` has those that are known to have failed. */
type ProcessCursor = { position: number; failed: string[] };

export class NotificationReader {
  readonly #transcript: Transcript;
  readonly #cursors: Pick<Writer, "attachment">;
  readonly #since: number;
  readonly #types: NotificationType[];

  constructor(
    transcript: Transcript,
    cursors: Pick<Writer, "attachment">,
    { since, on }: { since: number; on: NotificationType[] },
  ) {
    this.#transcript = transcript;
    this.#cursors = cursors;
    this.#since = since;
    this.#types = on;
  }

  read(source: string, maxItems: number): Promise<Reading<Notification>> {
    return source === processSource
      ? this.#readProcesses(maxItems)
      : this.#readSession(source, maxItems);
  }

  async #readSession(session: string, maxItems: number): Promise<Reading<Notification>> {
    const transcript = this.#transcript;
    const key = cursorKeyOf("notifications", session);
    const stored = (await this.#cursors.attachment(key)) as SessionCursor | undefined;
    const last = await transcript.last(sessionStream(session));
    if (!last) return { items: [], progress: { release: stored ? [key] : [] }, more: false };
    const isUpToDate = stored?.position === last.seq && stored.at === last.at;
    if (isUpToDate || last.at < this.#since) return { items: [], progress: {}, more: false };

    const cursor: SessionCursor =
      stored && (await fitsSession(transcript, session, stored))
        ? stored
        : { position: 0, at: 0, ownFrom: await findOwnStart(transcript, session), tools: {} };
    const items: Notification[] = [];
    for await (const entry of entriesAfter(transcript, session, cursor.position)) {
      if (entry.seq > last.seq || items.length >= maxItems) break;
      const notification = advance(session, cursor, entry);
      if (entry.seq > cursor.ownFrom && this.#isWanted(notification)) items.push(notification);
    }
    return {
      items,
      progress: { attach: [[key, cursor as Json]] },
      more: cursor.position < last.seq,
    };
  }

  async #readProcesses(maxItems: number): Promise<Reading<Notification>> {
    const key = cursorKeyOf("notifications", processSource);
    const stored = (await this.#cursors.attachment(key)) as ProcessCursor | undefined;
    const failed = new Set(stored?.failed);
    let position = stored?.position ?? 0;
    const items: Notification[] = [];
    for await (const page of readPages<Entry<ProcessBody>>(
      this.#transcript,
      processStream,
      position,
    )) {
      for (const entry of page) {
        if (items.length >= maxItems) break;
        position = entry.seq;
        const notification = followProcess(failed, entry);
        if (this.#isWanted(notification)) items.push(notification);
      }
      if (items.length >= maxItems) break;
    }
    const hasMoved = position !== (stored?.position ?? 0);
    const cursor: ProcessCursor = { position, failed: [...failed] };
    return {
      items,
      progress: hasMoved ? { attach: [[key, cursor]] } : {},
      more: items.length >= maxItems,
    };
  }

  #isWanted(notification: Notification | undefined): notification is Notification {
    return (
      !!notification && notification.at >= this.#since && this.#types.includes(notification.type)
    );
  }
}

/** Keeps `failed` up to date, and returns a notification if the entry adds a plugin to it. */
function followProcess(failed: Set<string>, entry: Entry<ProcessBody>): Notification | undefined {
  if (entry.type === "gone") failed.delete(entry.id);
  if (entry.type !== "process" || entry.process.kind !== "plugin") return undefined;
  const { id: plugin, state, restarts } = entry.process;
  if (state !== "failed") failed.delete(plugin);
  if (state !== "failed" || failed.has(plugin)) return undefined;
  failed.add(plugin);
  const place = { source: processSource, seq: entry.seq, at: entry.time };
  return notificationAt(place, "plugin.failed", { plugin, restarts });
}
