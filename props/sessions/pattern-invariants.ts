// The invariants that only the chart in patterns-agent.ts can break. Its undos are checked with those of
// the clients, in invariants.ts.
import type { SessionEntry } from "../../store/session/entries.ts";
import { rootOf } from "./evidence.ts";
import type { History, Invariant } from "./history.ts";
import { attempts, concurrency } from "./patterns-agent.ts";

/** The entries of each turn that a session began itself, with all up to the next turn. */
function turnsOf({ evidence }: History): [stream: string, SessionEntry[]][] {
  const turns: [string, SessionEntry[]][] = [];
  const last = new Map<string, SessionEntry[]>();
  for (const { stream, entry } of evidence.log) {
    if (!entry) last.delete(stream);
    if (entry?.type === "prompt") turns.push([stream, last.set(stream, []).get(stream) ?? []]);
    if (entry) last.get(stream)?.push(entry);
  }
  return turns;
}

export const patternInvariants: Record<string, Invariant> = {
  *"a retry and a map keep to their limits, and to their order"(history) {
    for (const [stream, entries] of turnsOf(history)) {
      const checks = entries.filter(
        (entry) => entry.type === "tool.call" && entry.name === "a_check",
      );
      if (checks.length > attempts) yield `"${stream}" made ${checks.length} attempts`;
      const unknown = new Set<string>();
      const argsOf = new Map<string, string>();
      for (const entry of entries) {
        if (
          entry.type === "tool.result" &&
          "error" in entry &&
          entry.error.code === "outcome_unknown"
        )
          unknown.add(argsOf.get(entry.call) ?? "");
        if (entry.type !== "tool.call") continue;
        const args = JSON.stringify([entry.name, entry.args]);
        if (unknown.has(args)) yield `"${stream}" tried ${args} again after an unknown outcome`;
        argsOf.set(entry.call, args);
      }
      let running = 0;
      for (const { type, seq } of entries) {
        running +=
          Number(/^(tool|agent)\.call$/.test(type)) - Number(/^(tool|agent)\.result$/.test(type));
        if (running > concurrency) yield `"${stream}" has ${running} calls open at ${seq}`;
      }
    }
    for (const { result, numbers, session } of history.requests(undefined, "prompt"))
      if (result !== undefined && result !== JSON.stringify(numbers))
        yield `a prompt of "${session}" for ${numbers} was answered with ${result}`;
  },

  *"an event between sessions is taken once and in order, or is recorded as ignored"(history) {
    const { log } = history.evidence;
    for (const { stream, entry: closing } of log) {
      const isClosed =
        closing?.type === "agent.stopped" || (closing?.type === "agent.result" && closing.usage);
      if (!isClosed || rootOf(stream).startsWith("copy")) continue;
      const of = (test: (entry: SessionEntry) => boolean, isParent: boolean): SessionEntry[] =>
        log.flatMap(({ stream: where, entry }) =>
          entry && rootOf(where) === stream && (where === stream) === isParent && test(entry)
            ? entry
            : [],
        );
      for (const fromParent of [true, false]) {
        const sent = of(
          (each) => each.type === "message" && each.call === closing.call,
          fromParent,
        );
        const taken = of(
          (each) => each.type === "event" && each.from?.call === closing.call,
          !fromParent,
        );
        const positions = taken.map((each) => "from" in each && Object(each.from).seq);
        if (positions.some((seq, nth) => seq !== sent[nth]?.seq))
          yield `"${stream}" sent ${sent.map(({ seq }) => seq)} over ${closing.call}, and ${positions} came`;
        // The entries that record the rest come just before the one that closes the call.
        const noted = of(
          (each) =>
            each.type === "event.ignored" && closing.seq - each.seq <= 3 && each.seq < closing.seq,
          true,
        );
        if (taken.length < sent.length && noted.length === 0)
          yield `"${stream}" lost an event over ${closing.call} in silence`;
      }
    }
  },

  *"a cleanup runs once, after the sub-agents have stopped"(history) {
    for (const [stream, entries] of turnsOf(history)) {
      const end = entries.findIndex(({ type }) => type === "turn.end");
      const turn = entries.slice(0, end + 1);
      const count = (type: string): number => turn.filter((each) => each.type === type).length;
      const told = turn.flatMap((entry, nth) =>
        entry.type === "event" && entry.event.type === "logos.abort" ? nth : [],
      );
      const before = turn.slice(0, told[0] ?? 0);
      const stopping =
        before.filter((entry) => "abandoned" in entry).length -
        before.filter(({ type }) => type === "agent.stopped").length;
      if (told.length > 1 || stopping > 0)
        yield `"${stream}" was told at ${told}, with ${stopping} still stopping`;
      // An undo, a hold and a forced cancel end a turn without asking its chart.
      const isRoot = stream === rootOf(stream);
      const isForceAsked = history
        .requests(rootOf(stream), "cancel", "undo")
        .some(({ request }) => request.type !== "cancel" || request.force);
      const mayBeForced =
        (isForceAsked && turn.some((entry) => "forced" in entry)) ||
        count("held") > 0 ||
        entries.some(({ type }) => type === "undo.begin");
      const hasFailed = Object(turn.at(-1)).error !== undefined;
      const hasCleanedUp =
        told.length > 0 &&
        (isRoot
          ? turn.some((entry) => "report" in entry || Object(entry).error?.code === "undo_failed")
          : Object(turn.findLast((entry) => "state" in entry)).state === "done");
      if (hasFailed && !mayBeForced && !hasCleanedUp)
        yield `the turn of "${stream}" at ${turn[0]?.seq} ended with no cleanup`;
    }
  },
};
