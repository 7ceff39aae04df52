// The rows of a conversation, and what each entry makes of one. `Conversation` keeps them in order, and
// the page draws them. A row is never changed in place, since its earlier versions show the past.

import type { Ruling } from "../../../protocol/hooks.ts";
import type { Effect } from "../../../protocol/messages.ts";
import type { DecisionEntry, VerdictEntry } from "../../../store/session/calls/verdicts.ts";
import { hasHappened } from "../../../store/session/calls/verdicts.ts";
import type { FileInfo } from "../../../store/session/conversation/files.ts";
import type { SessionEntry } from "../../../store/session/entries.ts";
import type { Usage } from "../../../store/session/usage.ts";
import { fullTextOf, thinkingOf } from "../../render/entries.ts";
import { type Excerpt, excerptOf } from "../../render/excerpt.ts";
import type { Timed } from "./stream-index.ts";

/** What one kind of hook decided about an item. `args` are a call's arguments as it rewrote them. */
export type ItemVerdict = {
  seq: number;
  hook: VerdictEntry["hook"];
  rulings: Ruling[];
  deny?: string;
  /** The call was let go, so any hook that asked for approval already had it. */
  isClear: boolean;
  args?: Excerpt;
};

/** A call's request for approval, and its decision. `args` are those that the approver gave. */
export type ItemApproval = Pick<DecisionEntry, "by" | "lapsed"> & {
  state: "withheld" | "approved" | "denied";
  /** The position of the decision. */
  seq?: number;
  deferred?: true;
  /** Why the call needs approval. `remark` is what the person who decided has said. */
  reason?: string;
  remark?: string;
  expiresAt?: number;
  args?: Excerpt;
};

/** Why a call had to wait to be settled, and how it was. `late` means that the tool answered after all. */
export type ItemUnknown = {
  reason: string;
  settled?: { happened: boolean; by?: string; late?: true };
};

/**
 * One row of a conversation. `end` is the entry that gave a call or a model's reply its outcome. An item
 * that `isInherited` was open when its session was forked, and is not running in the fork.
 */
export type Item = Timed & {
  seq: number;
  end?: Timed & { seq: number };
  isInherited?: true;
  /** A rewind has taken the item out of what the model sees. */
  isRewound?: true;
  verdicts?: ItemVerdict[];
} & (
    | { kind: "line"; label: string; body: Excerpt; files?: FileInfo[] }
    | {
        kind: "model";
        /** The one of the config's `agents` that spoke. */
        agent?: string;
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
        effect?: Effect | "actor" | "sub-agent" | "handoff" | "undo";
        node?: string;
        session?: string;
        approval?: ItemApproval;
        /** The tool's last report, and how many it has made. */
        progress?: { last: Excerpt; count: number };
        result?: Excerpt;
        /** The error's code, if the call ended in one. */
        code?: string;
        /** The plugin died during the call. */
        cutOff?: boolean;
        unknown?: ItemUnknown;
        /** What the tool's `reconcile` found. The session's view adds this from the plugin's stream. */
        reconciled?: { happened: boolean };
        undone?: string;
        ms?: number;
      }
  );

export type ItemOf<Kind extends Item["kind"]> = Extract<Item, { kind: Kind }>;

export const speechChars = 20_000;
const dataChars = 600;
const dataLines = 6;

/** The text that an item shows of an entry, before it is cut. A prompt's files are shown apart. */
export function wholeTextOf(entry: SessionEntry): string {
  switch (entry.type) {
    case "verdict":
    case "approval.decision":
      return "args" in entry ? JSON.stringify(entry.args) : "";
    case "tool.progress":
      return typeof entry.data === "string" ? entry.data : JSON.stringify(entry.data);
    default:
      return fullTextOf("files" in entry ? { ...entry, files: undefined } : entry);
  }
}

/** Returns the first few lines of a call's arguments, progress or result. */
function dataExcerpt(entry: SessionEntry): Excerpt {
  const text = wholeTextOf(entry);
  return excerptOf(text, entry.seq, text.slice(0, dataChars).split("\n", dataLines).join().length);
}

export function verdictIn(entry: SessionEntry & VerdictEntry): ItemVerdict {
  const { seq, hook, rulings, deny } = entry;
  const isClear = deny === undefined && !("asks" in entry && entry.asks);
  return {
    seq,
    hook,
    rulings,
    deny,
    isClear,
    args: wholeTextOf(entry) ? dataExcerpt(entry) : undefined,
  };
}

export function itemOpenedBy(
  entry: SessionEntry,
  time: number,
  agent: string | undefined,
): ItemOf<"call" | "model"> | undefined {
  const place = { seq: entry.seq, time };
  const call = (name: string): ItemOf<"call"> => {
    const id = "call" in entry ? entry.call : "";
    return { kind: "call", ...place, id, name, args: dataExcerpt(entry) };
  };
  switch (entry.type) {
    case "model.request":
      // No model is asked for the calls that a person has approved.
      return entry.approved ? undefined : { kind: "model", ...place, agent, body: { text: "" } };
    case "tool.call": {
      const made = { ...call(entry.name), ...(entry.grant && { approval: approvedEarlier }) };
      if ("route" in entry) return { ...made, effect: entry.route.effect, node: entry.route.node };
      if ("handoff" in entry) return { ...made, effect: "handoff" };
      return "subAgent" in entry ? { ...made, effect: "sub-agent" } : made;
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

const approvedEarlier: ItemApproval = { state: "approved" };

/**
 * Returns the item as an entry about its call leaves it, or undefined if the entry does not change it.
 * `isNewAttempt` means that the model has begun its reply again.
 */
export function revise(
  item: Item,
  entry: SessionEntry,
  time: number,
  isNewAttempt: boolean,
): Item | undefined {
  if (entry.type === "verdict")
    return { ...item, verdicts: [...(item.verdicts ?? []), verdictIn(entry)] };
  const ended = { ms: Math.round(time - item.time), end: { time, seq: entry.seq } };
  if (item.kind === "call") return reviseCall(item, entry, ended);
  if (item.kind !== "model") return undefined;
  const current = isNewAttempt ? { ...item, body: { text: "" }, thinking: undefined } : item;
  return reviseReply(current, entry, ended);
}

type Ended = Pick<ItemOf<"call">, "ms" | "end">;

function reviseCall(item: ItemOf<"call">, entry: SessionEntry, ended: Ended): Item | undefined {
  switch (entry.type) {
    case "approval.request": {
      const { deferred, reason, expiresAt } = entry;
      return { ...item, approval: { state: "withheld", deferred, reason, expiresAt } };
    }
    case "approval.decision": {
      const { seq, by, lapsed, reason: remark } = entry;
      const state = entry.approved ? "approved" : "denied";
      const args = entry.args && dataExcerpt(entry);
      return { ...item, approval: { ...item.approval, state, seq, by, lapsed, remark, args } };
    }
    case "outcome.unknown":
      // The rest of the message is advice for the model.
      return {
        ...item,
        unknown: { reason: entry.error.message.replace(/ The call may or may not.*/s, "") },
      };
    case "outcome.settled": {
      const settled = { happened: hasHappened(entry), by: entry.by, late: entry.late };
      return { ...item, unknown: { reason: item.unknown?.reason ?? "", settled } };
    }
    case "tool.sent":
      return { ...item, node: entry.route.node, effect: entry.route.effect };
    case "tool.progress": {
      const count = (item.progress?.count ?? 0) + 1;
      return { ...item, progress: { last: dataExcerpt(entry), count } };
    }
    case "tool.result":
    case "actor.result":
    case "agent.result":
    case "undo.result": {
      const code = "error" in entry ? entry.error.code : undefined;
      return { ...item, result: dataExcerpt(entry), code, cutOff: "cutOff" in entry, ...ended };
    }
    default:
      return undefined;
  }
}

function reviseReply(item: ItemOf<"model">, entry: SessionEntry, ended: Ended): Item | undefined {
  switch (entry.type) {
    case "model.text":
      return { ...item, body: extended(item.body, entry.text) };
    case "model.reasoning":
      return { ...item, thinking: extended(item.thinking, entry.text) };
    case "model.error": {
      const { code, message } = entry.error;
      return { ...item, error: message, cancelled: code === "cancelled", ...ended };
    }
    case "model.reply": {
      const thought = thinkingOf(entry);
      const thinking = thought ? excerptOf(thought, entry.seq, speechChars) : undefined;
      const body = excerptOf(fullTextOf(entry), entry.seq, speechChars);
      return { ...item, body, thinking, usage: entry.usage, ...ended };
    }
    default:
      return undefined;
  }
}

function extended({ text }: Excerpt = { text: "" }, more: string): Excerpt {
  return text.length > speechChars ? { text, cut: 0 } : { text: text + more };
}
