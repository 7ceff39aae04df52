// Explains each step of a session's chart: what caused it, which transitions it took, and what it changed
// in the context. `logos log --steps` prints these, and the visualizer lists them beside the chart.

import { isObject, type Json } from "../../protocol/json.ts";
import { truncate } from "../../protocol/text/truncate.ts";
import {
  abortEventType,
  builtInVersion,
  describeState,
  migrationEventType,
  type PersistedRootChart,
} from "../../store/chart/persisted-chart.ts";
import type { SessionEntry, StepEntry, TakenTransition } from "../../store/session/entries.ts";
import { fullTextOf } from "./entries.ts";
import { copyOf, type Excerpt, excerptOf } from "./excerpt.ts";

/** A `Cause` is the event that began a step. */
export type Cause = Excerpt & { title: string; failed?: boolean };

/** A value of the context, as JSON text. A side is absent where there was no such key. */
export type ContextChange = { path: string; before?: string; after?: string };

export type ExplainedStep = {
  seq: number;
  cause: Cause;
  taken: TakenTransition[];
  changes: ContextChange[];
  /** The state that the chart was left in. */
  state: string;
  /** Whether it took a transition, or was put in another state. */
  hasMoved: boolean;
  /** What the rest does not show, or leaves out. */
  notes: string[];
};

type Chart = PersistedRootChart | null;

const maxChanges = 20;
const valueChars = 300;
const causeChars = 400;

/** Reads one session's entries, in order. */
export class StepExplainer {
  readonly #nameOfCall = new Map<string, string>();
  #cause: Cause | undefined;

  /** Takes the next entry, with the charts before and after it. Only a user's chart has steps to explain. */
  read(entry: SessionEntry, before: Chart, after: Chart): ExplainedStep | undefined {
    if (entry.type !== "step") {
      // The results of the calls that a step abandons come after its cause, and before the step.
      const cause = this.#causeIn(entry);
      this.#cause ??= cause && { ...cause, ...excerptOf(cause.text, entry.seq, causeChars) };
      if (!entry.more) this.#cause = undefined;
      return undefined;
    }
    const title = entry.event === "logos.cancel" ? "a cancel or an undo" : entry.event;
    const cause = this.#cause ?? { title, text: "" };
    this.#cause = undefined;
    if ((after ?? before)?.version === builtInVersion) return undefined;
    // While its sub-agents stop, a chart only notes each one's answer.
    if (before?.cleanup?.steps && after?.cleanup && entry.taken?.length === 0) return undefined;
    const changes = changesBetween(before?.snapshot.context ?? {}, after?.snapshot.context ?? {});
    const more = changes.length - maxChanges;
    const notes = [
      noteOn(entry, after),
      entry.takenMore && `It took ${entry.takenMore} more transitions, which were not recorded.`,
      more > 0 && `${more} more changes to the context are left out.`,
    ];
    return {
      seq: entry.seq,
      cause,
      taken: entry.taken ?? [],
      changes: changes.slice(0, maxChanges),
      state: describeState(after?.snapshot.value ?? {}),
      hasMoved: !!entry.taken?.length || entry.state !== undefined,
      notes: notes.filter((note) => typeof note === "string"),
    };
  }

  #causeIn(entry: SessionEntry): Cause | undefined {
    switch (entry.type) {
      case "tool.call":
      case "actor.call":
        return void this.#nameOfCall.set(entry.call, entry.name);
      case "agent.call":
        return void this.#nameOfCall.set(entry.call, `sub-agent ${entry.actor ?? entry.session}`);
      case "prompt":
        return { title: "prompt", text: entry.text };
      case "cancel":
        return { title: "cancel", text: "" };
      case "event":
      case "timer": {
        const { type, ...fields } = entry.event;
        const title = type.replace(/^xstate\.after\.([^.]+).*/s, "timer $1");
        const { reason, error } = fields;
        if (type === abortEventType && isObject(error))
          return { title, text: String(error.message), failed: reason === "failure" };
        return { title, text: Object.keys(fields).length > 0 ? JSON.stringify(fields) : "" };
      }
      case "model.reply":
        return { title: "the model replied", text: fullTextOf(entry) };
      case "model.error":
        return { title: "the model failed", text: entry.error.message, failed: true };
      case "tool.result":
      case "actor.result":
      case "agent.result":
      case "undo.result": {
        const name = this.#nameOfCall.get(entry.call) ?? "undo";
        const failed = "error" in entry;
        this.#nameOfCall.delete(entry.call);
        return {
          title: `${name} ${failed ? "failed" : "ended"}`,
          text: fullTextOf(entry),
          failed,
        };
      }
      default:
        return undefined;
    }
  }
}

function noteOn({ event, taken, state }: StepEntry, after: Chart): string | undefined {
  if (!taken) return "Its transitions were not recorded, since an earlier version of Logos ran it.";
  if (taken.length > 0) return undefined;
  if (event === migrationEventType) return "The chart was migrated to a new version.";
  if (event === "logos.cancel")
    return state ? "The chart was put back in its first state." : "Its timers were dropped.";
  if (event !== abortEventType) return undefined;
  if (after?.cleanup) return `Its steps were stopped, so that it can take ${abortEventType}.`;
  return `The turn was aborted${state ? ", and the chart was put back where it last rested" : ""}.`;
}

/** Compares objects key by key. A list is shown whole, since its items have no names. */
function changesBetween(
  before: Json | undefined,
  after: Json | undefined,
  path = "",
): ContextChange[] {
  if (before === after) return [];
  if (isObject(before) && isObject(after)) {
    const own = (object: typeof before, key: string): Json | undefined =>
      Object.hasOwn(object, key) ? (object[key] as Json) : undefined;
    return [...new Set([...Object.keys(before), ...Object.keys(after)])].flatMap((key) =>
      changesBetween(own(before, key), own(after, key), path ? `${path}.${key}` : key),
    );
  }
  const [was, is] = [before, after].map((value) => JSON.stringify(value) as string | undefined);
  if (was === is) return [];
  const short = (text?: string): string | undefined => text && copyOf(truncate(text, valueChars));
  return [{ path, before: short(was), after: short(is) }];
}

/** Writes a transition as `from → to, on event [guard]`. */
export function describeTaken({ from, on, to, raised, actor }: TakenTransition): string {
  const where = actor ? `in ${actor.join(" › ")}: ` : "";
  const move = `${from || "any state"} ${to ? `→ ${to.join(" + ")}` : "stays"}`;
  return `${where}${move}, ${on.startsWith("always") ? "" : "on "}${raised ? "raised " : ""}${on}`;
}

export function describeChange({ path, before, after }: ContextChange): string {
  return `${path}: ${before ?? "unset"} → ${after ?? "unset"}`;
}
