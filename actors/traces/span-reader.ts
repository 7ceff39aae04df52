import { setImmediate as nextTick } from "node:timers/promises";
import { originOf } from "../../protocol/call-id.ts";
import type { Json } from "../../protocol/json.ts";
import type { ParentEntry, SessionEntry } from "../../store/session/entries.ts";
import { readPages } from "../../store/stream/read.ts";
import {
  type Attachments,
  sessionStream,
  type Transcript,
  type Writer,
} from "../../store/stream/transcript.ts";
import { abandon, advance, type Cursor, newCursor, type TraceContext } from "./cursor.ts";
import { cursorKeyOf } from "./positions.ts";
import type { EndedSpan } from "./span.ts";

/** `progress` is to be committed once the spans are delivered. Until then they can be read again. */
export type SpanBatch = { spans: EndedSpan[]; progress: Attachments; more: boolean };

/** Reads from a session's transcript the spans that have not been delivered. */
export class SpanReader {
  readonly #transcript: Transcript;
  readonly #cursors: Pick<Writer, "attachment">;
  readonly #context: TraceContext;

  constructor(transcript: Transcript, cursors: Pick<Writer, "attachment">, context: TraceContext) {
    this.#transcript = transcript;
    this.#cursors = cursors;
    this.#context = context;
  }

  async read(session: string, maxSpans: number): Promise<SpanBatch> {
    const key = cursorKeyOf(session);
    const stored = await this.#stored(session);
    const last = await this.#transcript.last(sessionStream(session));
    if (!last) {
      const spans = stored ? abandon(stored) : [];
      return { spans, progress: { release: stored ? [key] : [] }, more: false };
    }
    const isUpToDate = stored?.position === last.seq && stored.at === last.at;
    if (isUpToDate || last.at < this.#context.since)
      return { spans: [], progress: {}, more: false };

    const fits = stored && (await this.#fits(stored));
    const spans = stored && !fits ? abandon(stored) : [];
    const cursor = fits ? stored : await this.#start(session);
    for await (const span of this.#follow(cursor, last.seq)) {
      if (spans.push(span) >= maxSpans) break;
    }
    const more = spans.length >= maxSpans;
    return { spans, progress: { attach: [[key, cursor as Json]] }, more };
  }

  async *#follow(cursor: Cursor, until: number): AsyncIterable<EndedSpan> {
    for await (const entry of this.#entries(cursor.session, cursor.position)) {
      if (entry.seq > until) return;
      if (entry.type === "parent" && entry.seq > cursor.ownFrom)
        cursor.delegation = await this.#delegationOf(entry);
      const span = advance(cursor, entry, this.#context);
      if (span) yield span;
    }
  }

  /** Finds the span of the call that started a sub-agent. Without one, it is a trace of its own. */
  async #delegationOf({ session, call }: ParentEntry): Promise<Cursor["delegation"]> {
    const { seq } = originOf(call);
    const stored = await this.#stored(session);
    const usable = stored && (stored.position < seq || call in stored.calls);
    const parent = usable && (await this.#fits(stored)) ? stored : await this.#start(session);
    // Discard the parent's spans, which are delivered when the parent itself is read.
    for await (const _ of this.#follow(parent, seq));
    const span = parent.calls[call];
    return span && { call, span: { traceId: span.traceId, spanId: span.spanId } };
  }

  /**
   * Makes a new cursor. A fork's or an import's marker follows the copied entries, so this reads
   * ahead.
   */
  async #start(session: string): Promise<Cursor> {
    let ownFrom = 0;
    for await (const { type, seq } of this.#entries(session, 0)) {
      if (type === "forked" || type === "imported") ownFrom = seq;
    }
    return newCursor(session, ownFrom);
  }

  async #fits({ session, position, at }: Cursor): Promise<boolean> {
    for await (const entry of this.#entries(session, position - 1)) return entry.at === at;
    return false;
  }

  async #stored(session: string): Promise<Cursor | undefined> {
    return (await this.#cursors.attachment(cursorKeyOf(session))) as Cursor | undefined;
  }

  async *#entries(session: string, after: number): AsyncIterable<SessionEntry> {
    for await (const page of readPages(this.#transcript, sessionStream(session), after)) {
      yield* page as SessionEntry[];
      // SQLite's reads never yield, and the process has its supervisor to answer.
      await nextTick();
    }
  }
}
