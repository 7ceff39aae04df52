import type { Ruling } from "../../../protocol/hooks.ts";
import { systemNodes } from "../../../protocol/names.ts";
import { infoOfFile } from "../../../store/session/conversation/files.ts";
import type { SessionEntry, UndoReport } from "../../../store/session/entries.ts";
import { lineReader } from "../../render/entries.ts";
import { excerptOf } from "../../render/excerpt.ts";
import {
  type Item,
  type ItemOf,
  type ItemVerdict,
  itemOpenedBy,
  revise,
  speechChars,
  verdictIn,
  wholeTextOf,
} from "./items.ts";
import type { TimedCall } from "./plugin-index.ts";
import { countUpTo, type Timed } from "./stream-index.ts";

/** A call, and the index of its item. `attempt` is the model's attempt that is being streamed. */
type KnownCall = { index: number; timed: TimedCall; attempt?: string };
type Line = { label: string; text: string };

const eventChars = 200;

/** A session's entries as items to display. A call, its verdicts and its result are one item. */
export class Conversation {
  readonly calls: TimedCall[] = [];
  readonly rulings: (Timed & Ruling & { hook: string })[] = [];
  /** When a call began to wait to be settled, and when one was settled. */
  readonly outcomes: (Timed & { text: string })[] = [];
  /** Every version of every item, so that `at` can show any time. */
  readonly #versions: (Timed & { index: number; item: Item })[] = [];
  readonly #latest: Item[] = [];
  /** Ended calls are kept too, since a decision or a verdict may follow a result. */
  readonly #known = new Map<string, KnownCall>();
  readonly #read = lineReader();
  /** The verdict on the prompt that comes next. */
  #promptVerdict: ItemVerdict | undefined;
  /** The call to `ask_NAME` whose sub-agent comes next. */
  #delegated: KnownCall | undefined;
  #undoBeganAt = 0;

  at(time: number): Item[] {
    const items: Item[] = [];
    for (const { index, item } of this.#versions.slice(0, countUpTo(this.#versions, time)))
      items[index] = item;
    return items;
  }

  /** Applies an entry while `agent` is active, and returns its label for the timeline, if it has one. */
  apply(entry: SessionEntry, time: number, agent?: string): string | undefined {
    const lines = this.#read(entry);
    const item = itemOpenedBy(entry, time, agent);
    if (entry.type === "verdict" && entry.hook === "beforePrompt")
      this.#judgePrompt(verdictIn(entry), time);
    else if (!this.#revise(entry, time) && item?.kind !== "call")
      for (const line of lines) this.#addLine(entry, line, time);
    if (item && "call" in entry) this.#openCall(entry, item);
    if (entry.type === "verdict")
      for (const ruling of entry.rulings) this.rulings.push({ ...ruling, hook: entry.hook, time });
    if (entry.type === "forked") this.#markInherited(time);
    if (entry.type === "undo.begin") this.#undoBeganAt = entry.seq;
    if (entry.type === "rewind") this.#markRewound(entry.to, time);
    if ("report" in entry && entry.report) this.#markUndone(entry.report, time);
    const [line] = lines;
    if (line && entry.type.startsWith("outcome."))
      this.outcomes.push({ time, text: line.text.slice(0, eventChars) });
    if (line) return `${line.label} ${line.text.slice(0, 80)}`;
    if (entry.type === "turn.end") return "the turn ended";
    return entry.type.startsWith("model.") ? entry.type.replace(".", " ") : undefined;
  }

  /** A prompt that was denied is not recorded, so its verdict has a row of its own. */
  #judgePrompt(verdict: ItemVerdict, time: number): void {
    const { seq, deny } = verdict;
    const body = { text: "A prompt was denied, so its text was not recorded." };
    if (deny === undefined) this.#promptVerdict = verdict;
    else this.#add({ kind: "line", seq, time, label: "refused", body, verdicts: [verdict] });
  }

  #addLine(entry: SessionEntry, { label, text }: Line, time: number): void {
    const { seq, type } = entry;
    const line = { kind: "line", seq, time, label } as const;
    if (type === "prompt" || type === "prompt.queued" || type === "prompt.steered") {
      const body = excerptOf(wholeTextOf(entry), seq, speechChars);
      const verdicts = this.#promptVerdict && [this.#promptVerdict];
      this.#promptVerdict = undefined;
      this.#add({ ...line, body, files: entry.files?.map(infoOfFile), verdicts });
      return;
    }
    const isData = "event" in entry || type === "profile";
    this.#add({ ...line, body: excerptOf(text, seq, isData ? eventChars : speechChars) });
  }

  /** Returns whether the entry has changed the item of its call. */
  #revise(entry: SessionEntry, time: number): boolean {
    const known = "call" in entry ? this.#known.get(entry.call) : undefined;
    if (!known) return false;
    const isNewAttempt = "attempt" in entry && entry.attempt !== known.attempt;
    if ("attempt" in entry) known.attempt = entry.attempt;
    const revised = revise(this.#latest[known.index] as Item, entry, time, isNewAttempt);
    if (!revised) return false;
    this.#set(known.index, revised, time);
    if ("delegated" in entry) this.#delegated = known;
    const { timed } = known;
    if (timed.end !== undefined) return true;
    if (entry.type === "verdict" && entry.hook === "beforeTool")
      timed.sent = entry.asks || entry.deny !== undefined ? Infinity : time;
    if (entry.type === "approval.request") timed.sent = Infinity;
    if (entry.type === "approval.decision" && entry.approved) timed.sent = time;
    if (entry.type === "tool.sent") timed.node = entry.route.node;
    const code = "error" in entry ? entry.error?.code : undefined;
    const failed = code !== undefined && code !== "cancelled" && code !== "approval_required";
    if (revised.end) Object.assign(timed, { end: time, failed });
    return true;
  }

  #openCall(entry: SessionEntry & { call: string }, item: ItemOf<"call" | "model">): void {
    const { time } = item;
    const { name, node } =
      item.kind === "call" ? item : { name: systemNodes.model, node: systemNodes.model };
    const timed: TimedCall = { time, id: entry.call, name, node };
    if ("checked" in entry) timed.sent = Infinity;
    this.calls.push(timed);
    const asking = entry.type === "agent.call" && entry.named ? this.#delegated : undefined;
    const index = asking?.index ?? this.#latest.length;
    this.#known.set(entry.call, { index, timed });
    // The sub-agent takes the row of the call that asked for it, whose result said only that it was asked.
    const asked = this.#latest[index];
    if (asked?.kind === "call" && item.kind === "call") {
      const { name, verdicts, approval } = asked;
      this.#delegated = undefined;
      this.#set(index, { ...item, name, verdicts, approval, time: asked.time }, time);
    } else this.#set(index, item, time);
  }

  #markInherited(time: number): void {
    for (const { index } of this.#known.values()) {
      const item = this.#latest[index] as Item;
      const isOpen = !item.end || (item.kind === "call" && item.approval?.state === "withheld");
      if (isOpen) this.#set(index, { ...item, isInherited: true }, time);
    }
  }

  #markRewound(to: number, time: number): void {
    for (const [index, item] of this.#latest.entries())
      if (item.seq > to && item.seq < this.#undoBeganAt && !item.isRewound)
        this.#set(index, { ...item, isRewound: true }, time);
  }

  #markUndone({ undone }: UndoReport, time: number): void {
    const ways = new Map(undone.map(({ seq, how }) => [seq, how]));
    for (const [index, item] of this.#latest.entries()) {
      const how = ways.get(item.seq);
      if (how && item.kind === "call") this.#set(index, { ...item, undone: how }, time);
    }
  }

  #add(item: Item): void {
    this.#set(this.#latest.length, item, item.time);
  }

  #set(index: number, item: Item, time: number): void {
    this.#latest[index] = item;
    this.#versions.push({ time, index, item });
  }
}
