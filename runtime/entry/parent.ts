import { on } from "node:events";
import type { StateValue } from "xstate";
import type { Report } from "../../supervision/child-process.ts";

// Taken now, because a plugin's code shares `process` and may replace what is on it.
const send = process.send?.bind(process);
let lastSent = Promise.resolve();

// Listened to from the start, since two messages that arrive together are emitted together.
const messages = on(process, "message");

/** The next message from the process that started this one. */
export async function briefing<Brief>(): Promise<Brief> {
  return (await messages.next()).value[0];
}

export function onParentGone(listener: () => void): void {
  if (process.connected) process.once("disconnect", listener);
  else listener();
}

export function report(logos: Report): void {
  if (!process.connected) return;
  lastSent = new Promise((resolve) => send?.({ logos }, () => resolve()));
}

/** Exits once the parent has had the last report, whatever timers and sockets are still open. */
export async function exit(code: number): Promise<never> {
  await lastSent;
  process.exit(code);
}

/** The innermost state of a chart that has no parallel ones. */
export function leafOf(value: StateValue | undefined): string {
  return typeof value === "object" ? leafOf(Object.values(value)[0]) : (value ?? "");
}
