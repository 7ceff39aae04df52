import { createHash } from "node:crypto";
import type { Failure } from "../../protocol/errors.ts";

export type Attributes = Record<string, string | number | boolean | string[] | undefined>;

/** A span as plain data, so that an open one can be stored. Times are in ms since 1970. */
export type Span = {
  traceId: string;
  spanId: string;
  parentId?: string;
  name: string;
  kind: "internal" | "client";
  start: number;
  attributes: Attributes;
  events: { name: string; at: number; attributes: Attributes }[];
  droppedEvents: number;
};

export type EndedSpan = Span & { end: number };

/** What the conventions say of one operation. */
export type Description = Pick<Span, "name" | "kind" | "attributes">;

export type Parent = Pick<Span, "traceId" | "spanId">;

const maxEvents = 128;

/** Derives the ids from `place`, a stream's id and position, so every reader gets the same ids. */
export function openSpan(place: string, at: number, what: Description, parent?: Parent): Span {
  const digest = createHash("sha256").update(place).digest("hex");
  return {
    traceId: parent?.traceId ?? digest.slice(0, 32),
    spanId: digest.slice(32, 48),
    parentId: parent?.spanId,
    ...what,
    start: at,
    events: [],
    droppedEvents: 0,
  };
}

export function addEvent(span: Span, name: string, at: number, attributes: Attributes = {}): void {
  if (span.events.length < maxEvents) span.events.push({ name, at, attributes });
  else span.droppedEvents += 1;
}

export function addTo({ attributes }: Span, name: string, amount: number): void {
  attributes[name] = Number(attributes[name] ?? 0) + amount;
}

/** Only an error's code is kept. Its message may quote a prompt, an argument or a result. */
export function endSpan(span: Span, at: number, error?: Pick<Failure, "code">): EndedSpan {
  const attributes = { ...span.attributes, "error.type": error?.code };
  // The next process may be on a machine whose clock is behind.
  return { ...span, attributes, end: Math.max(at, span.start) };
}
