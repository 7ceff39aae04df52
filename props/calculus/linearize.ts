// A linearizability check, for `Player`. The operations of one step run concurrently in the real
// system. This file searches for the orders of them in which the calculus returns the same answers.
import {
  type Author,
  assemble,
  type Calculus,
  call,
  duringFailedMount,
  familyOf,
  type Successor,
  undo,
} from "./model.ts";
import type { Call, Change, Name } from "./schedule.ts";

const unknown = "outcome_unknown";
const isRefusal = (answer: string): boolean => /^(unknown_tool|missing_need)$/.test(answer);

/**
 * The answer for each call of a turn that an undo cancelled. The call may or may not have been
 * made.
 */
export const cutShort = "cut short";

/** A request that was made of the real system, and its answer. */
export type Operation = { answer: string } & (
  | { call: Call; n: number; by: Author }
  | { change: Extract<Change, { name: Name }> }
  | { undo: Author }
);

/** The plugins that a step killed, and those that it may have found coming or going. */
type Disruptions = {
  killed: string[];
  coming: string[];
  going: string[];
  /** The plugin that "c" needs was mounted for a moment, and rolled back when the mount failed. */
  brieflyMounted?: boolean;
  swapped?: string;
};

/**
 * Returns the states that the calculus can be in after these operations, in any order that keeps
 * each thread's own.
 */
export function statesAfter(
  starts: Calculus[],
  threads: Operation[][],
  killed: string[],
): Calculus[] {
  const ends = new Map<string, Calculus>();
  for (const start of starts) {
    const disruptions = { killed, ...disruptionsOf(start, threads.flat()) };
    const visited = new Set<string>();
    const walk = (now: Calculus, done: number[]): void => {
      const text = JSON.stringify(now);
      if (visited.has(done + text)) return;
      visited.add(done + text);
      const next = threads.map((thread, i) => thread[done[i] ?? 0]);
      if (next.every((operation) => !operation)) ends.set(text, now);
      for (const [i, operation] of next.entries()) {
        // A turn is cut short only by an undo of its session, and none of its calls comes after that.
        if (operation?.answer === cutShort && !next.some((each) => undoes(each, operation)))
          continue;
        for (const [after, answer] of operation ? allowed(now, operation, disruptions) : []) {
          if (answer === operation?.answer) walk(after, done.with(i, (done[i] ?? 0) + 1));
        }
      }
    };
    walk(
      start,
      threads.map(() => 0),
    );
  }
  return [...ends.values()];
}

function undoes(operation: Operation | undefined, other: Operation): boolean {
  return (
    !!operation &&
    "undo" in operation &&
    "by" in other &&
    operation.undo.session === other.by.session
  );
}

function disruptionsOf(now: Calculus, operations: Operation[]): Omit<Disruptions, "killed"> {
  const { change, answer } = operations.find((operation) => "change" in operation) ?? {};
  const withDependents = (names: string[]): string[] =>
    names.includes("a") ? [...names, "c"] : names;
  if (change?.type === "unmount")
    return { coming: [], going: withDependents(familyOf(now, change.name)) };
  if (change?.type === "swap") return { coming: [], going: [], swapped: change.name };
  const fresh = change?.type === "mount" && !now.mounted.some(({ name }) => name === change.name);
  const names = fresh ? withDependents([change.name]) : [];
  if (answer !== "mount_failed") return { coming: names, going: [] };
  return {
    coming: [],
    going: names,
    brieflyMounted: fresh && change.name === "a" && change.version === 3,
  };
}

function allowed(now: Calculus, operation: Operation, disruptions: Disruptions): Successor[] {
  if ("change" in operation) return assemble(now, operation.change);
  if ("undo" in operation) return undo(now, operation.undo, disruptions.killed);
  const ends = (from: Calculus): Successor[] => outcomesOfCall(from, operation, disruptions);
  if (operation.answer === cutShort)
    return [now, ...ends(now).map(([after]) => after)].map((each) => [each, cutShort]);
  const served =
    disruptions.brieflyMounted && operation.call.name === "c" && operation.call.kind !== "relay";
  return [...ends(now), ...(served ? duringFailedMount(now, "a", ends) : [])];
}

/** Refusals and unknown outcomes are the two ways in which Logos may differ from the calculus. */
function outcomesOfCall(
  now: Calculus,
  operation: Extract<Operation, { call: Call }>,
  { killed, coming, going, swapped }: Disruptions,
): Successor[] {
  const { name, kind } = operation.call;
  const exact = call(now, operation.call, operation.n, operation.by);
  const successors = [exact];
  // A mount and an unmount take time, in which a call may be refused, and then has no effect.
  const isChanging = (plugin: string): boolean => coming.includes(plugin) || going.includes(plugin);
  if (isChanging(name)) successors.push([now, "unknown_tool"]);
  if (going.includes(name)) successors.push([now, "provider_failed"]);
  if (name === "c" && isChanging("a")) successors.push([now, "missing_need"]);
  // The relay itself was accepted, and then its own call to "a" was refused.
  if (kind === "relay" && isChanging("a")) successors.push([now, "tool_failed"]);
  // The outcome is unknown if the call's provider has gone, or if it died during an outward call.
  if (kind !== "get" && (going.includes(name) || (kind === "pay" && killed.includes(name)))) {
    const [unrecorded] = call(now, operation.call, operation.n, operation.by, false);
    successors.push([now, unknown], [exact[0], unknown], [unrecorded, unknown]);
  }
  // The outcome is also unknown for an idempotent call that was interrupted, and is refused when it
  // is sent again. To a caller whose link closes, the exit of a version that was swapped out looks
  // like a kill.
  const interrupted = [...killed, swapped].some((id) => id === name || id?.startsWith("worker:"));
  if ((kind === "ship" || kind === "relay") && isRefusal(exact[1]) && interrupted)
    successors.push([now, unknown]);
  return successors;
}
