// The entries of a session's stream. These types are the stored format, so no key may be renamed.

import type { Failure } from "../../protocol/errors.ts";
import type { Json, JsonObject } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import type { Destination, Route } from "../../protocol/routing/catalog.ts";
import type { Outline } from "../chart/outline.ts";
import type { Patch } from "../chart/patch.ts";
import type { ChartEvent, StateValue } from "../chart/persisted-chart.ts";
import type { Entry, Identity, Recovered } from "../stream/transcript.ts";
import type {
  ApprovalRequest,
  DecisionEntry,
  Doubt,
  Grant,
  OutcomeSettled,
  OutcomeUnknown,
  VerdictEntry,
} from "./calls/verdicts.ts";
import type { PromptFile } from "./conversation/files.ts";
import type { Profile, ProfileEntry } from "./profile.ts";
import type { Usage } from "./usage.ts";

/** `extra` holds a provider's own fields, such as a thinking signature, as they came. */
export type Part = { extra?: JsonObject } & (
  | { type: "text" | "reasoning"; text: string }
  | CallPart
);

export type CallPart = {
  type: "call";
  /** The provider's id for the call. It is only sent back to the provider, and never used as a key. */
  id: string;
  name: string;
  args: Json;
  /** Set if the call is invalid and must not run. It says why, such as that the arguments were cut off. */
  flaw?: string;
  /** Set if the call is a tool search, which the harness answers. */
  search?: ToolSearchScope;
  /** Logos makes the call for the model, because a person has approved it since the model asked. */
  grant?: Grant;
  /** The model made the call through `call_tool`, and is shown it in that form again. */
  indirect?: true;
};

export type ModelReply = {
  parts: Part[];
  finish: "stop" | "calls" | "length" | "filtered" | "other";
  usage: Usage;
  /** Which provider and model replied. Only that one is sent `extra` and reasoning again. */
  origin: string;
};

export type ToolSpec = { name: string; description: string; input: JsonObject };

/** What the model is shown beside the conversation. Recorded only when it changes. */
export type ModelContext = {
  system: string;
  tools: ToolSpec[];
  resultChars: number;
  /** The JSON Schema that the reply must match. */
  schema?: JsonObject;
  /** Set if `tools` include a tool search, in place of the tools that it finds. */
  search?: ToolSearchScope;
};

/** The options of one model call. With none, the model simply continues the conversation. */
export type ModelCallOptions = {
  /** The model's name in the config's `models`. */
  model?: string;
  /** A last message from the user, which joins the conversation with the reply. */
  prompt?: string;
  /** The call has no history: the model is not shown the conversation, and the reply does not join it. */
  aside?: true;
  /** The step listed its tools, so a call to any tool outside the `ModelContext` is invalid. */
  confined?: true;
  /** The call asks for a summary of this range, to make room for the step's own request. */
  summarise?: SummaryRange;
  /** The step has already made the conversation shorter once, on a guess that this would help. */
  reduced?: true;
  /** The newest results are cut to this many characters. Unlike a `shortening`, a refusal undoes the cut. */
  shorten?: number;
};

/** The first `upTo` messages are summed up, from at most `chars` of their text. */
export type SummaryRange = { upTo: number; chars: number };

/** The share of `SummaryRange.chars` that the summary may keep. */
export const summaryShare = 0.2;

/** The share of `SummaryRange.chars` that one message may take. */
export const messageShare = 0.25;

export type ModelRequest = {
  type: "model.request";
  call: string;
  /** The digest of all that the model is shown. A replay must compute the same (I4). */
  digest: string;
  /** The call is concurrent with an earlier reply's tool calls, and is shown neither that reply nor them. */
  beside?: true;
  /** The model node that is asked, if it is not `model`. A later harness asks it for the same answer. */
  node?: string;
  /** No model is asked. The reply is these calls, which a person has approved. */
  approved?: ApprovedCall[];
} & ModelCallOptions;

/** `args` are what the model is shown, which leaves out whatever a hook has put into the grant's. */
export type ApprovedCall = { name: string; args: Json; grant: Grant };

/** The first `upTo` messages are replaced by their summary. */
export type Compaction = { type: "compaction"; upTo: number; summary: string };

export type ToolCall = {
  type: "tool.call";
  call: string;
  name: string;
  args: Json;
  /** Which call of which model reply this is, as made by `askedKey`. The result goes back to the model. */
  asked?: string;
  /** The model asked for this call, but was already told that it was not made. A notice corrects that. */
  belated?: true;
  /** A `verdict` must come before the call is made. */
  checked?: true;
  /** A person approved the call before it was recorded. */
  grant?: Grant;
} & ToolDestination;

/** A plugin answers a call that has a `route`. The harness answers the others. */
export type ToolDestination =
  | { route: Route }
  | { refusal: Failure }
  | { search: ToolSearchScope }
  | { handoff: string }
  | { subAgent: string };

/** A tool search finds the tools that `among` names, or else any. */
export type ToolSearchScope = { among?: string[] };

/** One of the chart's own promise actors. */
export type ActorCall = { type: "actor.call"; call: string; name: string; input?: Json };

/** What a sub-agent runs, and with which defaults for its model steps. */
export type SubAgentSpec = {
  /** A path of names from the root agent. It is absent for the built-in loop. */
  agent?: string[];
  /** The id that the parent's chart gave the step, if it gave one. */
  actor?: string;
  /** The one of the config's `agents` that runs, if it was asked as a tool. */
  named?: string;
  /** The input of the sub-agent's machine. */
  input?: Json;
  system?: string;
  model?: string;
  tools?: string[];
};

export type AgentCall = {
  type: "agent.call";
  call: string;
  session: string;
  prompt: string;
  /** Set if the model asked the sub-agent as a tool, and is to be given its answer. */
  asked?: string;
  profile?: Profile;
} & SubAgentSpec;

/** Makes a session the sub-agent for `call`. `tokens` is what was left of its parent's budget. */
export type ParentEntry = {
  type: "parent";
  session: string;
  call: string;
  depth: number;
  tokens?: number;
  doubts?: Doubt[];
} & SubAgentSpec;

/** A call as an undo's report lists it. */
export type UndoItem = {
  /** The position in the session's log of the call, or of the call that it is nested in. */
  seq: number;
  tool: string;
  /** The start of the call's arguments, or which tool made the call. */
  detail: string;
};

/** What an undo did, or would do, newest first. */
export type UndoReport = {
  undone: (UndoItem & { how: "reversed" | "compensated" })[];
  /** What could not be taken back. */
  left: (UndoItem & { reason: string })[];
  /** What keeps the undo from starting. Only a dry run lists any. */
  conflicts: (UndoItem & { reason: string })[];
};

/** `plan` is the digest of the dry run that the undo must match, if it was given one. */
export type UndoBegin = {
  type: "undo.begin";
  request: string;
  to: number;
  plan?: string;
  rewind?: RewindTerms;
} & Keyed;

/** The undo is part of a rewind. Unless that is forced, it must take back every effect or none. */
export type RewindTerms = { force: boolean };

/** `notice` is what the model is told. */
export type UndoEnd = { type: "undo.end"; report: UndoReport; notice: string; error?: Failure };

/**
 * A chart's undo of its calls between position `to` and this entry. `except` are the positions of
 * the calls that the chart was still waiting for, which are left alone.
 */
export type UndoCall = {
  type: "undo.call";
  call: string;
  savepoint: string;
  to: number;
  except: number[];
};

/** An event that was sent or raised, and that nothing took. `to` is an actor's id, or "" for the chart. */
export type IgnoredEvent = { event: string; to: string; reason: string };

/** A transition that a macrostep took. A state is named by its path, as in `releasing.paused`. */
export type TakenTransition = {
  /** The state that has the transition, which is "" for the machine's root. */
  from: string;
  /** The transition's event and guard, as its arrow is labelled: `approve`, `error` or `always [isLarge]`. */
  on: string;
  /** The target states. A transition that only runs actions has none. */
  to?: string[];
  /** The machine had raised the event itself. */
  raised?: true;
  /** The ids that lead to the nested machine that took it, if the chart itself did not. */
  actor?: string[];
  /** The id of that nested machine's definition. */
  machine?: string;
};

/**
 * One macrostep of the statechart. The event's data is in the entry that caused it. The first `step` of
 * each version of a user's machine has that machine's `outline`. `taken` is absent for the built-in loop,
 * and `takenMore` counts the transitions that it has no room for.
 */
export type StepEntry = {
  type: "step";
  event: string;
  state?: StateValue;
  patch: Patch[];
  outline?: Outline;
  taken?: TakenTransition[];
  takenMore?: number;
};

/** An event for the other end of an `agent` call: from the parent to its sub-agent, or the reverse. */
export type Message = { type: "message"; call: string; event: ChartEvent };

/** `fields` are whatever else the `prompt` event carried. Only the chart sees them. */
export type Prompt = {
  text: string;
  fields?: JsonObject;
  files?: PromptFile[];
  /** The prompt joins the running turn at its next round, if there is one. */
  steer?: true;
  /** Logos wrote the prompt, to tell the model of decisions. The calls in it were approved, and are made first. */
  decided?: ApprovedCall[];
  /** The sender's span, as a W3C `traceparent` header. The turn's span becomes its child. */
  traceparent?: string;
} & Keyed;

/** A request that has a key has the `digest` of what was sent, so that the key takes nothing else. */
export type Keyed = { digest?: string };

/**
 * What is left to do when a turn ends, so that the supervisor need not replay the session: the time
 * of its next timer, the parent to wake, and whether it is still `busy` with queued prompts or
 * sub-agents.
 */
type RemainingWork = { wakesAt?: number; parent?: string; busy?: true };

export type SessionBody =
  | Identity
  | Recovered
  | ParentEntry
  | ProfileEntry
  /** The session records the calls of an MCP client, and has no agent. */
  | { type: "client"; name: string }
  | ({ type: "prompt" | "prompt.queued" | "prompt.steered"; request: string } & Prompt)
  /** `queued` is the position at which the prompt was queued. */
  | { type: "prompt.dropped"; request: string; error: Failure; queued?: number; digest?: string }
  /**
   * An event from outside or from a timer. Like a prompt, it begins a turn if none is running. If it
   * was a `Message`, `from` is its call and its position in the sender's log.
   */
  | {
      type: "event" | "timer";
      request: string;
      event: ChartEvent;
      from?: { call: string; seq: number };
      digest?: string;
    }
  | ({ type: "event.ignored" } & IgnoredEvent)
  | Message
  /** The chart was sent `cancel`, and is ending the turn in its own way. */
  /** A `forced` cancel allows no cleanup, in this session or in the sub-agents that it stops. */
  | { type: "cancel"; request: string; forced?: true }
  /**
   * A cancel that ended no turn, and whether it `found` anything else to cancel. The requests that it
   * `withdrew` had not arrived, and are refused if they do.
   */
  | { type: "cancel.seen"; request: string; found: boolean; withdrew?: string[]; forced?: true }
  | ({ type: "context" } & ModelContext)
  | ModelRequest
  | { type: "model.text" | "model.reasoning"; call: string; attempt: string; text: string }
  | { type: "model.retry"; call: string; reason: string; delayMs: number }
  /** A `quiet` reply is meant for the chart, and is not shown to the user. */
  | ({ type: "model.reply"; call: string; quiet?: true; warning?: string } & ModelReply)
  /**
   * `refused` means that the cause may lie in the conversation. `usage` is of a discarded reply. After
   * a `maxTools`, the session offers a tool search in place of any longer list.
   */
  | {
      type: "model.error";
      call: string;
      error: Failure;
      refused?: true;
      usage?: Usage;
      maxTools?: number;
    }
  | Compaction
  /** Each of the newest results is cut to this length, to fit the model's window. */
  | { type: "shortening"; chars: number }
  | ActorCall
  | ({ type: "actor.result"; call: string } & Outcome)
  | AgentCall
  /** `abandoned` means that the chart stopped waiting, and the sub-agent has yet to be stopped. */
  | ({
      type: "agent.result";
      call: string;
      usage?: Usage;
      abandoned?: true;
      doubts?: Doubt[];
    } & Outcome)
  | { type: "agent.stopped"; call: string; usage: Usage; doubts?: Doubt[] }
  | UndoCall
  /** `report` is absent if the chart stopped waiting. `notice` is what the model is told. */
  | ({ type: "undo.result"; call: string; report?: UndoReport; notice?: string } & Outcome)
  | ToolCall
  | VerdictEntry
  | ApprovalRequest
  | DecisionEntry
  | OutcomeUnknown
  | OutcomeSettled
  | { type: "tool.progress"; call: string; data: Json }
  /** Another of the config's `agents` has become active. The first has no `from`. */
  | { type: "handoff"; from?: string; to: string }
  /** The conversation goes back to how it was at position `to`: its first `keep` messages, and then `restored`. */
  | { type: "rewind"; to: number; keep: number; restored: Json[] }
  /** Where the call is about to be sent, if `tool.call` does not say: another provider, or an incarnation. */
  | ({ type: "tool.sent"; call: string } & Destination)
  /**
   * `cutOff` means that the plugin died during the call, which was then sent to its next process.
   * `reconciled` means that the tool's `reconcile` was asked about it. With `delegated`, the model is given the answer of the `agent.call` that follows, and not this.
   */
  | ({
      type: "tool.result";
      call: string;
      cutOff?: true;
      reconciled?: true;
      delegated?: true;
    } & Outcome)
  /** An answer that came after its call already had a result. */
  | ({ type: "note"; call: string } & Outcome)
  | StepEntry
  /** A reply that the chart itself emitted. Any other event that it emits is `emitted`. */
  | { type: "reply"; text: string }
  /** `from` is the id of the nested machine that emitted the event, if the chart itself did not. */
  | { type: "emitted"; event: ChartEvent; from?: string }
  /** A cold switch, or the resume of a held or dormant session. `request` is set if a person asked. */
  | { type: "resumed"; request?: string; shared?: true }
  /**
   * The session is on hold. `misfit` means that its chart could not be migrated, and ends when it
   * can be.
   */
  | { type: "held"; reason: string; misfit?: true }
  | UndoBegin
  | UndoEnd
  /** `output` is the chart's, so that a turn's result can be read from its own entries. */
  | ({ type: "turn.end"; digest: string; error?: Failure; output?: Json } & RemainingWork);

export type SessionEntry = Entry<SessionBody>;

export function promptIn({ text, fields, files, decided, traceparent, digest }: Prompt): Prompt {
  return { text, fields, files, decided, traceparent, digest };
}

export function textOf(parts: Part[], type: "text" | "reasoning" = "text"): string {
  return parts.map((part) => (part.type === type ? part.text : "")).join("");
}

export function describeIgnored({ event, to, reason }: IgnoredEvent): string {
  return `${JSON.stringify(event)}${to && ` for "${to}"`}: ${reason}`;
}

export function callsOf(parts: Part[]): CallPart[] {
  return parts.filter((part) => part.type === "call");
}
