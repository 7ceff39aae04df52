// A provider that makes a call wait in a queue tells its caller so, in a progress report, and
// again when the call begins. Reports may be lost, so a caller takes one only as a hint.
import { isObject, type Json } from "../json.ts";

const queuedKey = "$queued";
const blockerKey = "$blocker";

/**
 * The report has the shape of an MCP server's progress, which callers that show reports expect.
 * `blocker` is a sentence on what is holding the queue up, if that is out of the ordinary.
 */
export function queueReport(queued: boolean, blocker?: string): Json {
  const message = queued ? "Waiting for its turn" : "Started";
  return { progress: 0, message, [queuedKey]: queued, ...(blocker && { [blockerKey]: blocker }) };
}

export function blockerIn(report: Json): string | undefined {
  const blocker = isObject(report) ? report[blockerKey] : undefined;
  return typeof blocker === "string" ? blocker : undefined;
}

/** Whether a report says that its call is queued, or undefined if it is the tool's own. */
export function queuedIn(report: Json): boolean | undefined {
  const queued = isObject(report) ? report[queuedKey] : undefined;
  return typeof queued === "boolean" ? queued : undefined;
}
