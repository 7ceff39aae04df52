// The progress reports by which a provider notifies its caller that a call is waiting in a queue,
// that it has begun, or that it is being reconciled. Reports may be lost, so `Caller` treats one only as a hint.
import { isObject, type Json } from "../json.ts";

const queuedKey = "$queued";
const blockerKey = "$blocker";
const reconcilingKey = "$reconciling";

/**
 * Builds a report in the shape of an MCP server's progress, which callers that show reports expect.
 * `blocker` is a sentence on what is delaying the queue, if that is unusual.
 */
export function queueReport(queued: boolean, blocker?: string): Json {
  const message = queued ? "Waiting for its turn" : "Started";
  return { progress: 0, message, [queuedKey]: queued, ...(blocker && { [blockerKey]: blocker }) };
}

export const reconcilingReport: Json = {
  progress: 0,
  message: "Checking whether it took place",
  [reconcilingKey]: true,
};

export function isReconcilingReport(report: Json): boolean {
  return isObject(report) && report[reconcilingKey] === true;
}

export function blockerIn(report: Json): string | undefined {
  const blocker = isObject(report) ? report[blockerKey] : undefined;
  return typeof blocker === "string" ? blocker : undefined;
}

/**
 * Returns whether a report marks its call as queued, or undefined if the report is the tool's own.
 */
export function queuedIn(report: Json): boolean | undefined {
  const queued = isObject(report) ? report[queuedKey] : undefined;
  return typeof queued === "boolean" ? queued : undefined;
}
