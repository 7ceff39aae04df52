import { originOf } from "../../protocol/call-id.ts";
import type { Json } from "../../protocol/json.ts";
import type { ParentEntry } from "../../store/session/entries.ts";
import { sessionStream, type Transcript, type Writer } from "../../store/stream/transcript.ts";
import type { Reading } from "../exports/feed.ts";
import { cursorKeyOf } from "../exports/positions.ts";
import { entriesAfter, findOwnStart, fitsSession } from "../exports/session-entries.ts";
import { abandon, advance, type Cursor, newCursor, type TraceContext } from "./cursor.ts";
import type { EndedSpan, Span } from "./span.ts";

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

  async read(session: string, maxSpans: number): Promise<Reading<EndedSpan>> {
    const key = cursorKeyOf("traces", session);
    const stored = await this.#stored(session);
    const last = await this.#transcript.last(sessionStream(session));
    if (!last) {
      const spans = stored ? abandon(stored) : [];
      return { items: spans, progress: { release: stored ? [key] : [] }, more: false };
    }
    const isUpToDate = stored?.position === last.seq && stored.at === last.at;
    if (isUpToDate || last.at < this.#context.since)
      return { items: [], progress: {}, more: false };

    const fits = stored && (await this.#fits(stored));
    const spans = stored && !fits ? abandon(stored) : [];
    const cursor = fits ? stored : await this.#start(session);
    for await (const span of this.#follow(cursor, last.seq)) {
      if (spans.push(span) >= maxSpans) break;
    }
    const more = spans.length >= maxSpans;
    return { items: spans, progress: { attach: [[key, cursor as Json]] }, more };
  }

  /** Returns a call's span as it was when it opened, or undefined if its turn is not traced. */
  async findOpenSpan(session: string, call: string): Promise<Span | undefined> {
    const { seq } = originOf(call);
    const stored = await this.#stored(session);
    const usable = stored && (stored.position < seq || call in stored.calls);
    const cursor =
      usable && (await this.#fits(stored)) ? stored : await this.#startOfTurn(session, call);
    // Discard the other spans, which are delivered when the session itself is read.
    for await (const _ of this.#follow(cursor, seq));
    return cursor.calls[call];
  }

  /** Makes a cursor from which the ids of the call's turn follow, so that earlier turns need not be read. */
  async #startOfTurn(session: string, call: string): Promise<Cursor> {
    const { caller: id, seq } = originOf(call);
    const stream = sessionStream(session);
    // The spans of a sub-agent and of an MCP client depend on the session's second entry.
    const isPlain = !/^(client|parent)$/.test(
      (await this.#transcript.entry(stream, 2))?.type ?? "",
    );
    for (let position = seq - 1; position > 1 && isPlain; position -= 1) {
      if ((await this.#transcript.entry(stream, position))?.type !== "turn.end") continue;
      return {
        ...newCursor(session, await findOwnStart(this.#transcript, session, position)),
        id,
        position,
      };
    }
    return this.#start(session);
  }

  async *#follow(cursor: Cursor, until: number): AsyncIterable<EndedSpan> {
    for await (const entry of entriesAfter(this.#transcript, cursor.session, cursor.position)) {
      if (entry.seq > until) return;
      if (entry.type === "parent" && entry.seq > cursor.ownFrom)
        cursor.delegation = await this.#delegationOf(entry);
      const span = advance(cursor, entry, this.#context);
      if (span) yield span;
    }
  }

  /** Finds the span of the call that started a sub-agent. Without one, it is a trace of its own. */
  async #delegationOf({ session, call }: ParentEntry): Promise<Cursor["delegation"]> {
    const span = await this.findOpenSpan(session, call);
    return span && { call, span: { traceId: span.traceId, spanId: span.spanId } };
  }

  async #start(session: string): Promise<Cursor> {
    return newCursor(session, await findOwnStart(this.#transcript, session));
  }

  #fits(cursor: Cursor): Promise<boolean> {
    return fitsSession(this.#transcript, cursor.session, cursor);
  }

  async #stored(session: string): Promise<Cursor | undefined> {
    return (await this.#cursors.attachment(cursorKeyOf("traces", session))) as Cursor | undefined;
  }
}
