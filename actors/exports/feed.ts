// A feed is something that the observer makes from the transcripts and sends outside: spans, or
// notifications. It says how to read its items and how to send them, and `Exporter` does the rest.
import type { Bus } from "../../protocol/bus/bus.ts";
import type { Attachments, Transcript, Writer } from "../../store/stream/transcript.ts";

export const feedNames = ["traces", "notifications"] as const;
export type FeedName = (typeof feedNames)[number];

export interface ExportDeps {
  bus: Bus;
  transcript: Transcript;
  /** The observer's writer. The cursors are attachments in its stream. */
  writer: Writer;
  /** Sessions may have been running while there was no observer. */
  missed: boolean;
}

/** `progress` is to be committed once the items are delivered. Until then they can be read again. */
export type Reading<Item> = { items: Item[]; progress: Attachments; more: boolean };

/** Takes each source's items, and returns a promise for each, which rejects if they are worth sending again. */
export type Deliver<Item> = (itemsBySource: Item[][]) => Promise<void>[];

export interface Feed<Item> {
  /** What the items are called in messages. */
  noun: string;
  url: string;
  /** The most items, and the most sources, in one batch. */
  maxItems: number;
  maxSources: number;
  /** The pause after a batch that was not full. */
  delayMs: number;
  /** A source that is no session, and that nothing announces. It is read once a second. */
  polled?: string;
  /** Reads at most `maxItems` of what a source has yet to deliver. A source is usually a session. */
  read(source: string, maxItems: number): Promise<Reading<Item>>;
  connect(): Promise<Deliver<Item>>;
}
