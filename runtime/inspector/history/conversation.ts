import type { Effect } from "../../../protocol/messages.ts";
import { systemNodes } from "../../../protocol/names.ts";
import type { SessionEntry, UndoReport } from "../../../store/session/entries.ts";
import type { Usage } from "../../../store/session/usage.ts";
import { fullTextOf, lineReader, thinkingOf } from "../../render/entries.ts";
import { type Excerpt, excerptOf } from "../../render/excerpt.ts";
import type { TimedCall } from "./plugin-index.ts";
import { countUpTo, type Timed } from "./stream-index.ts";

/**
 * One row of a conversation. `end` is the entry that gave a call or a model's reply its outcome. An item
 * that `isInherited` was open when its session was forked, and is not running in the fork.
 */
export type Item = Timed & { seq: number; end?: Timed & { seq: number }; isInherited?: true } & (
    | { kind: "line"; label: string; body: Excerpt }
    | {
        kind: "model";
        body: Excerpt;
        thinking?: Excerpt;
        usage?: Usage;
        ms?: number;
        error?: string;
        cancelled?: boolean;
      }
    | {
        kind: "call";
        id: string;
        name: string;
        args: Excerpt;
        /** A tool's effect, or else the kind of step. */
        effect?: Effect | "actor" | "sub-agent" | "undo";
        node?: string;
        session?: string;
        approval?: "withheld" | "approved" | "denied";
        result?: Excerpt;
        /** The error's code, if the call ended in one. */
        code?: string;
        /** The plugin died during the call. */
        cutOff?: boolean;
        undone?: string;
        ms?: number;
      }
  );

type Of<Kind extends Item["kind"]> = Extract<Item, { kind: Kind }>;
type Open = { index: number; item: Item; call: TimedCall; attempt?: string };

const speechChars = 20_000;
const dataChars = 600;
const eventChars = 200;
const dataLines = 6;

/** A session's entries as items to display. A call and its result are one item. */
export class Conversation {
  readonly calls: TimedCall[] = [];
  /** Every version of every item, so that `at` can show any time. */
  readonly #versions: (Timed & { index: number; item: Item })[] = [];
  readonly #open = new Map<string, Open>();
  readonly #read = lineReader();
  #length = 0;

  at(time: number): Item[] {
    const items: Item[] = [];
    for (const { index, item } of this.#versions.slice(0, countUpTo(this.#versions, time)))
      items[index] = item;
    return items;
  }

  /** Applies an entry, and returns its label for the timeline, if it has one. */
  apply(entry: SessionEntry, time: number): string | undefined {
    const lines = this.#read(entry);
    const open = "call" in entry ? this.#open.get(entry.call) : undefined;
    const item = itemOpenedBy(entry, time);
    const revised = open && revise(open, entry, time);
    if (revised) this.#versions.push({ time, index: open.index, item: revised });
    if (revised) open.item = revised;
    if (revised && "ms" in revised && "call" in entry) {
      Object.assign(open.call, {
        end: time,
        failed: "error" in entry && entry.error?.code !== "cancelled",
      });
      this.#open.delete(entry.call);
    }
    if (!revised && item?.kind !== "call") {
      for (const { label, text } of lines) {
        const body = excerptOf(text, entry.seq, "event" in entry ? eventChars : speechChars);
        this.#add({ kind: "line", seq: entry.seq, time, label, body });
      }
    }
    if (item && "call" in entry) this.#openCall(entry.call, item);
    if (entry.type === "forked") this.#markInherited(time);
    if ("report" in entry && entry.report) this.#markUndone(entry.report, time);
    const [line] = lines;
    if (line) return `${line.label} ${line.text.slice(0, 80)}`;
    if (entry.type === "turn.end") return "the turn ended";
    return entry.type.startsWith("model.") ? entry.type.replace(".", " ") : undefined;
  }

  #markInherited(time: number): void {
    for (const open of this.#open.values()) {
      open.item = { ...open.item, isInherited: true };
      this.#versions.push({ time, index: open.index, item: open.item });
    }
  }

  #markUndone({ undone }: UndoReport, time: number): void {
    const ways = new Map(undone.map(({ seq, how }) => [seq, how]));
    for (const [index, item] of this.at(time).entries()) {
      const how = ways.get(item.seq);
      if (how && item.kind === "call")
        this.#versions.push({ time, index, item: { ...item, undone: how } });
    }
  }

  #add(item: Item): number {
    this.#versions.push({ time: item.time, index: this.#length, item });
    return this.#length++;
  }

  #openCall(id: string, item: Of<"call" | "model">): void {
    const { name, node } =
      item.kind === "call" ? item : { name: systemNodes.model, node: systemNodes.model };
    const timedCall = { time: item.time, id, name, node };
    this.calls.push(timedCall);
    this.#open.set(id, { index: this.#add(item), item, call: timedCall });
  }
}

function isResult(
  entry: SessionEntry,
): entry is Extract<SessionEntry, { type: `${string}.result` }> {
  return entry.type.endsWith(".result");
}

/** Returns the first few lines of a call's arguments or result. */
function dataExcerpt(entry: SessionEntry): Excerpt {
  const text = fullTextOf(entry);
  return excerptOf(text, entry.seq, text.slice(0, dataChars).split("\n", dataLines).join().length);
}

function itemOpenedBy(entry: SessionEntry, time: number): Of<"call" | "model"> | undefined {
  const place = { seq: entry.seq, time };
  const call = (name: string): Of<"call"> => {
    return {
      kind: "call",
      ...place,
      id: "call" in entry ? entry.call : "",
      name,
      args: dataExcerpt(entry),
    };
  };
  switch (entry.type) {
    case "model.request":
      return { kind: "model", ...place, body: { text: "" } };
    case "tool.call": {
      const { effect, node } =
        "route" in entry ? entry.route : { effect: undefined, node: undefined };
      return { ...call(entry.name), effect, node };
    }
    case "actor.call":
      return { ...call(entry.name), effect: "actor" };
    case "agent.call":
      return { ...call(entry.actor ?? entry.session), effect: "sub-agent", session: entry.session };
    case "undo.call":
      return { ...call("undo"), effect: "undo" };
    default:
      return undefined;
  }
}

function revise(open: Open, entry: SessionEntry, time: number): Item | undefined {
  const { item } = open;
  const ended = { ms: Math.round(time - item.time), end: { time, seq: entry.seq } };
  if (item.kind === "call") {
    if (entry.type === "approval.request") {
      open.call.sent = Infinity;
      return { ...item, approval: "withheld" };
    }
    if (entry.type === "approval.decision") {
      if (entry.approved) open.call.sent = time;
      return { ...item, approval: entry.approved ? "approved" : "denied" };
    }
    if (entry.type === "tool.sent") {
      open.call.node = entry.route.node;
      return { ...item, node: entry.route.node, effect: entry.route.effect };
    }
    if (!isResult(entry)) return undefined;
    const result = dataExcerpt(entry);
    const code = "error" in entry ? entry.error.code : undefined;
    return { ...item, result, code, cutOff: "cutOff" in entry, ...ended };
  }
  if (item.kind !== "model") return undefined;
  if (entry.type === "model.text") {
    const before = open.attempt === entry.attempt ? item.body.text : "";
    open.attempt = entry.attempt;
    const isFull = before.length > speechChars;
    return { ...item, body: isFull ? { text: before, cut: 0 } : { text: before + entry.text } };
  }
  if (entry.type === "model.error") {
    const { code, message } = entry.error;
    return { ...item, error: message, cancelled: code === "cancelled", ...ended };
  }
  if (entry.type !== "model.reply") return undefined;
  const thought = thinkingOf(entry);
  const thinking = thought ? excerptOf(thought, entry.seq, speechChars) : undefined;
  return {
    ...item,
    body: excerptOf(fullTextOf(entry), entry.seq, speechChars),
    thinking,
    usage: entry.usage,
    ...ended,
  };
}
