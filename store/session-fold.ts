import { mintCallId } from "../protocol/call-id.ts";
import type { Destination } from "../protocol/caller.ts";
import type { Failure } from "../protocol/errors.ts";
import type { Json } from "../protocol/json.ts";
import { Fold } from "./fold.ts";
import { applyPatches } from "./patch.ts";
import { Projection } from "./projection.ts";
import {
  type Decision,
  type ModelReply,
  type ModelRequest,
  type SessionEntry,
  type ToolCall,
  textOf,
  type UndoBegin,
  type UndoEnd,
  type Usage,
} from "./session-entries.ts";
import { type Body, type Entry, sessionStream } from "./transcript.ts";

export type OpenCall = Entry<ModelRequest | ToolCall>;

export interface Turn {
  /** The id of the call that brought its prompt. */
  request: string;
  ended: boolean;
  error?: Failure;
  /** Of the model's last reply. */
  text: string;
  finish?: ModelReply["finish"];
  usage: Usage;
}

/** A session as its transcript describes it. */
export class SessionFold extends Fold {
  readonly projection = new Projection();
  /** The statechart's recorded snapshot. */
  chart: Json = null;
  /** The calls that have no result yet, oldest first. */
  readonly open = new Map<string, OpenCall>();
  /** For open calls that have a destination beyond their own entry's. */
  readonly sent = new Map<string, Destination>();
  /** For open calls that need approval. One that is not yet decided has null. */
  readonly approvals = new Map<string, Entry<Decision & Body> | null>();
  /** The turn that each request to approve or deny was about. */
  readonly decided = new Map<string, Turn>();
  /** The last undo. It is unfinished until it has its `end`. */
  undo: (Entry<UndoBegin> & { end?: UndoEnd }) | undefined;
  readonly turns = new Map<string, Turn>();
  lastTurn: Turn | undefined;
  /** Cold switches since the statechart last moved. */
  resumes = 0;
  /** Why the unfinished turn must not go on until someone asks. */
  held: string | undefined;
  /** The last request that lifted a hold. */
  liftedBy: string | undefined;
  /** How much of the open model call's text is recorded. */
  streamed = { attempt: "", chars: 0 };
  updatedAt = 0;
  readonly #answered = new Set<string>();

  constructor(name: string) {
    super(sessionStream(name));
  }

  get unfinished(): Turn | undefined {
    return this.lastTurn?.ended ? undefined : this.lastTurn;
  }

  /** The calls that are withheld until someone decides, oldest first. */
  get pending(): Entry<ToolCall>[] {
    const undecided = [...this.approvals].filter(([, decision]) => !decision);
    return undecided.map(([call]) => this.open.get(call) as Entry<ToolCall>);
  }

  /** The turn can go no further without a decision. */
  get awaitsApproval(): boolean {
    return this.approvals.size > 0 && this.pending.length === this.open.size;
  }

  get undoing(): boolean {
    return this.undo !== undefined && !this.undo.end;
  }

  /** Every call up to this position has its result recorded. */
  get settled(): number {
    const [oldest] = this.open.values();
    return oldest ? oldest.seq - 1 : this.position;
  }

  protected step(raw: Entry): void {
    const entry = raw as SessionEntry;
    this.updatedAt = entry.at;
    switch (entry.type) {
      case "prompt":
        this.expect(
          "I1",
          !this.unfinished && !this.undoing,
          "a prompt came inside a turn or an undo",
        );
        this.expect("I1", typeof entry.text === "string", "the prompt has no text");
        this.expect("I2", !this.turns.has(entry.request), "the prompt was already taken");
        this.lastTurn = { request: entry.request, ended: false, text: "", usage: noUsage() };
        this.turns.set(entry.request, this.lastTurn);
        this.projection.addPrompt(entry.text);
        break;
      case "context":
        this.projection.setContext(entry);
        break;
      case "model.request":
        this.#openCall(entry);
        this.#expectShown(entry.digest);
        this.streamed = { attempt: "", chars: 0 };
        break;
      case "model.text": {
        this.#expectModelCall(entry.call);
        const before = entry.attempt === this.streamed.attempt ? this.streamed.chars : 0;
        this.streamed = { attempt: entry.attempt, chars: before + entry.text.length };
        break;
      }
      case "model.retry":
        this.#expectModelCall(entry.call);
        break;
      case "model.reply":
      case "model.error":
        this.#expectModelCall(entry.call);
        this.open.delete(entry.call);
        if (entry.type === "model.reply") this.#takeReply(entry);
        break;
      case "tool.call":
        this.#expectAsked(entry);
        this.#openCall(entry);
        break;
      case "approval.request":
        this.#expectToolCall(entry.call);
        this.approvals.set(entry.call, null);
        break;
      case "approval.decision":
        this.expect("I1", this.approvals.get(entry.call) === null, "no call awaits a decision");
        this.approvals.set(entry.call, entry);
        this.decided.set(entry.request, this.#turn());
        break;
      case "tool.sent":
        this.#expectToolCall(entry.call);
        this.sent.set(entry.call, { route: entry.route, incarnation: entry.incarnation });
        break;
      case "tool.result": {
        const call = this.open.get(entry.call);
        this.expect("I3", call?.type === "tool.call", "no call is waiting for this result");
        this.expect("I1", "result" in entry !== "error" in entry, "it has no single outcome");
        this.open.delete(entry.call);
        this.sent.delete(entry.call);
        this.approvals.delete(entry.call);
        this.#answered.add(entry.call);
        if (call.asked !== undefined) this.projection.addResult(call.asked, entry);
        break;
      }
      case "note":
        this.expect("I1", this.#answered.has(entry.call), "the note is on no finished call");
        break;
      case "step":
        this.chart = applyPatches(this.chart, entry.patch);
        this.resumes = 0;
        break;
      case "resumed":
        this.#turn();
        this.resumes = entry.request ? 0 : this.resumes + 1;
        this.liftedBy = entry.request ?? this.liftedBy;
        this.held = undefined;
        break;
      case "set_aside":
        this.#turn();
        this.held = entry.reason;
        break;
      case "imported":
        if (this.unfinished) this.held = "it was imported, and its mirror may have lagged";
        break;
      case "undo.begin":
        this.expect("I1", !this.unfinished && !this.undoing, "it is inside a turn or an undo");
        this.undo = { ...entry };
        break;
      case "undo.end":
        this.expect("I1", this.undo && this.undoing, "no undo has begun");
        this.undo.end = entry;
        this.projection.addNotice(entry.notice);
        break;
      case "turn.end":
        this.expect("I3", this.open.size === 0, "the turn ended with a call unanswered");
        this.#expectShown(entry.digest);
        Object.assign(this.#turn(), { ended: true, error: entry.error });
        this.held = undefined;
        break;
    }
  }

  #turn(): Turn {
    const turn = this.unfinished;
    this.expect("I1", turn, "it is outside any turn");
    return turn;
  }

  #openCall(entry: OpenCall): void {
    this.#turn();
    const minted = entry.call === mintCallId(this.id, entry.seq);
    this.expect("I2", minted, "the call's id does not follow from its position");
    this.open.set(entry.call, entry);
  }

  #expectModelCall(call: string): void {
    const open = this.open.get(call)?.type === "model.request";
    this.expect("I1", open, "no model call is waiting for it");
  }

  #expectToolCall(call: string): void {
    this.expect("I1", this.open.get(call)?.type === "tool.call", "no such call is open");
  }

  #expectAsked({ asked }: ToolCall): void {
    if (asked === undefined) return;
    const running = [...this.open.values()].some((call) => "asked" in call && call.asked === asked);
    const due = this.projection.awaits(asked) && !running;
    this.expect("I3", due, "the model did not ask for this call, or it was already made");
  }

  #expectShown(digest: string): void {
    this.expect("I3", this.projection.unanswered === 0, "a call by the model has no result");
    const same = digest === this.projection.digest;
    this.expect("I4", same, "the rebuilt projection is not the one that the model was shown");
  }

  #takeReply(reply: ModelReply): void {
    const turn = this.#turn();
    turn.text = textOf(reply.parts);
    turn.finish = reply.finish;
    turn.usage = addUsage(turn.usage, reply.usage);
    this.projection.addReply(reply);
  }
}

export function noUsage(): Usage {
  return { inputTokens: 0, outputTokens: 0 };
}

export function addUsage(a: Usage, b: Usage): Usage {
  return {
    inputTokens: a.inputTokens + b.inputTokens,
    outputTokens: a.outputTokens + b.outputTokens,
  };
}
