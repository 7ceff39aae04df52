// The evidence from which the invariants of the `sessions` property are checked. Every item has a
// moment, `at`, from one counter outside the simulated processes, so their order depends on no
// clock.
import type { Failure } from "../../protocol/errors.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import type { Context } from "./agent.ts";
import type { Kind, PluginName, Request } from "./schedule.ts";

/** A call, by its number and its root session. A copy may make a call of its original's again. */
export type CallKey = { session: string; n: number };

/**
 * Something that a tool's body did. A `read` has the `marks` that the tool found in its session's
 * own state. A `pay` has the call's `key`, so the list of these events is the ledger of payments.
 */
export type ToolEvent = CallKey & {
  at: number;
  what: "start" | "pay" | "write" | "refund" | "restore" | "read";
  marks?: string[];
  key?: string;
};

/** A client's request, and its answer. A client that was killed has no answer. */
export interface Exchange {
  request: Request;
  client: string;
  session: string;
  /** The numbers of the calls that the request asks for or decides, or the number of its event. */
  numbers: number[];
  asked: number;
  aborted?: number;
  /** The moment of the answer, or Infinity if there was none. */
  answered: number;
  /** The true times of `asked` and `answered`, in milliseconds. */
  askedMs?: number;
  answeredMs?: number;
  result?: unknown;
  error?: Failure;
  /** The position that an undo goes back to. A chart's own undo covers nothing from `before` on. */
  to?: number;
  before?: number;
  /** What a `settle` says, and of which call. */
  settlement?: { key: string; happened: boolean };
  /** The session that a fork or an import makes. */
  copy?: string;
}

/** An entry as `logos log` would show it. With no entry, the stream was removed. */
export type Logged = { at: number; stream: string; entry?: SessionEntry };

export interface Evidence {
  exchanges: Exchange[];
  toolEvents: ToolEvent[];
  log: Logged[];
  calls: Map<number, { plugin: PluginName; kind: Kind }>;
  /** Whether any read or write has failed. */
  diskFailed: boolean;
  /** The moment when the system had come to rest, and `marks` and `contexts` were read. */
  end: number;
  /** The marks in the plugins' files and states. */
  marks: string[];
  /** The context of each session that still exists and runs the chart. */
  contexts: Map<string, Context>;
}

/**
 * Returns the root session. A sub-agent's id is its parent's with a suffix, and a direct call has
 * no session.
 */
export function rootOf(session: string | undefined): string {
  return session?.split(".")[0] ?? "direct";
}

/** Returns the mark that a call leaves in a file or a state. */
export function markOf({ session, n }: CallKey): string {
  return `${session}#${n}`;
}

/** A broken invariant. The message opens with the invariant's name. */
export class Violation extends Error {
  constructor(invariant: string, detail: string) {
    super(`${invariant}: ${detail}`);
  }
}

/** Formats all of the evidence in order, for whoever has to explain a failure. */
export function formatTimeline({ exchanges, toolEvents, log }: Evidence): string {
  const lines: [number, string][] = toolEvents.map((toolEvent) => [
    toolEvent.at,
    `  ${markOf(toolEvent)} ${toolEvent.what}`,
  ]);
  for (const { client, session, request, numbers, to, copy, settlement, ...times } of exchanges) {
    const { asked, aborted, answered, result, error } = times;
    const who = `${client}, ${request.type} ${session} (${asked})`;
    lines.push([asked, `${who}: ${JSON.stringify({ numbers, to, copy, settlement, ...request })}`]);
    if (aborted) lines.push([aborted, `${who}: its signal aborts`]);
    if (answered < Infinity) lines.push([answered, `${who} => ${JSON.stringify(error ?? result)}`]);
  }
  for (const { at, stream, entry } of log) {
    if (entry && /^(step|context|model\.(text|request|reply))$/.test(entry.type)) continue;
    const { seq, at: _, epoch, more, route, digest, ...rest } = (entry ?? {}) as Record<string, 0>;
    lines.push([at, `    ${stream} ${entry ? `${seq} ${JSON.stringify(rest)}` : "is removed"}`]);
  }
  return lines
    .sort(([a], [b]) => a - b)
    .map(([at, line]) => `${String(at).padStart(4)} ${line.replaceAll(/["\\]/g, "").slice(0, 240)}`)
    .join("\n");
}
