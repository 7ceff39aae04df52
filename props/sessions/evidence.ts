// What the invariants of the `sessions` property are judged from. Every item has a moment, `at`,
// from one counter outside the simulated processes, so their order owes nothing to any clock.
import type { Failure } from "../../protocol/errors.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import type { Context } from "./agent.ts";
import type { Kind, PluginName, Request } from "./schedule.ts";

/** A call, by its number and its root session. A copy may make a call of its original's again. */
export type Subject = { session: string; n: number };

/** What a tool's body did. `read` gives the `marks` that it found in its session's own state. */
export type Deed = Subject & {
  at: number;
  what: "start" | "pay" | "write" | "refund" | "restore" | "read";
  marks?: string[];
};

/** One request of a client's, and its answer. A client that was killed has no answer. */
export interface Exchange {
  request: Request;
  client: string;
  session: string;
  /** The calls that it asks for or decides, or the number of its event. */
  numbers: number[];
  asked: number;
  aborted?: number;
  /** Infinite if it was never answered. */
  answered: number;
  result?: unknown;
  error?: Failure;
  /** The position that an undo goes back to. */
  to?: number;
  /** The session that a fork or an import makes. */
  copy?: string;
}

/** An entry as `logos log` would show it. With no entry, the stream was removed. */
export type Logged = { at: number; stream: string; entry?: SessionEntry };

export interface Evidence {
  exchanges: Exchange[];
  deeds: Deed[];
  log: Logged[];
  calls: Map<number, { plugin: PluginName; kind: Kind }>;
  /** Whether any read or write has failed. */
  diskFailed: boolean;
  /** When the system had come to rest, and the rest of this was read. */
  end: number;
  /** The marks in the plugins' files and states. */
  marks: string[];
  /** Of each session that is still there, and runs the chart. */
  contexts: Map<string, Context>;
}

/** A sub-agent's id is its parent's with a suffix. A direct call has no session. */
export function rootOf(session: string | undefined): string {
  return session?.split(".")[0] ?? "direct";
}

/** What a call leaves in a file or a state. */
export function markOf({ session, n }: Subject): string {
  return `${session}#${n}`;
}

/** Its message opens with the name of the invariant. */
export class Violation extends Error {
  constructor(invariant: string, detail: string) {
    super(`${invariant}: ${detail}`);
  }
}

/** All of the evidence in order, for the person who has to explain a failure. */
export function storyOf({ exchanges, deeds, log }: Evidence): string {
  const lines: [number, string][] = deeds.map((deed) => [
    deed.at,
    `  ${markOf(deed)} ${deed.what}`,
  ]);
  for (const { client, session, request, numbers, to, copy, ...times } of exchanges) {
    const { asked, aborted, answered, result, error } = times;
    const who = `${client}, ${request.type} ${session} (${asked})`;
    lines.push([asked, `${who}: ${JSON.stringify({ numbers, to, copy, ...request })}`]);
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
