// Turns the events of one exchange into the chunks of one assistant's message. The same events always give
// the same chunks, so a live stream, its replay and the history agree.
import type { Json } from "../../../protocol/json.ts";
import type { PendingCall } from "../../api/types.ts";
import type { SessionEvent } from "../../render/events.ts";
import { StreamedText, type TextUpdate } from "../chat/streamed-text.ts";
import { approvalIdOf, type Chunk, type TextKind } from "./protocol.ts";

/** `id` is that of the part which is open in the client, if one is. */
type TextState = { kind: TextKind; call: string; text: StreamedText; id?: string };
type ToolState = {
  seq: number;
  tool: string;
  args: Json;
  asked?: boolean;
  isAwaitingDecision?: boolean;
};

export class ChunkWriter {
  readonly #resetsSteps: boolean;
  readonly #texts = new Map<string, TextState>();
  /** The calls that have no result yet. */
  readonly #tools = new Map<string, ToolState>();
  /** For each sub-agent that the model has asked as a tool, the id of that tool call. */
  readonly #askedAs = new Map<string, string>();
  #delegating: string | undefined;
  #chunks: Chunk[] = [];
  #seq = 0;
  /** What the present step holds: nothing if none is open, or else one model call's text, and then tool calls. */
  #step: { call: string; hasTools?: boolean; hasResults?: boolean } | undefined;

  /** With `resetsSteps`, the client takes `reset-step`, and can be made to drop a reply that began again. */
  constructor(resetsSteps = false) {
    this.#resetsSteps = resetsSteps;
  }

  take(event: SessionEvent): Chunk[] {
    this.#seq = event.seq;
    if (event.type === "text" || event.type === "reasoning") {
      const state = this.#textOf(event.type, event.call);
      this.#write(state, state.text.piece(event.attempt, event.text));
    } else if (event.type === "reply") {
      const state = this.#textOf("text", event.call ?? `chart:${event.seq}`);
      this.#write(state, state.text.whole(event.text));
      this.#endTexts(({ call }) => call === state.call);
    } else if (event.type === "end") this.#endTexts(() => true);
    else this.#takeToolEvent(event);
    return this.#flush();
  }

  /**
   * Ends the message. A pending call that no part asks about gets a part of its own in a last step. Such
   * are a sub-agent's calls, and those that wait in the background.
   */
  end(pending: PendingCall[]): Chunk[] {
    this.#endTexts(() => true);
    const asked = new Set(
      [...this.#tools.values()].flatMap(({ seq, isAwaitingDecision }) =>
        isAwaitingDecision ? seq : [],
      ),
    );
    const unasked = pending.filter(({ seq, session }) => session || !asked.has(seq));
    // The SDK posts decisions by itself only if no other call in the last step is still running.
    if (unasked.length > 0) this.#nextStep("approvals");
    for (const call of unasked) {
      const approvalId = approvalIdOf(call);
      const toolCallId = standaloneCallId(approvalId);
      this.#showInput(toolCallId, call);
      this.#chunks.push({ type: "tool-approval-request", toolCallId, approvalId });
    }
    if (this.#step) this.#chunks.push({ type: "finish-step" });
    return this.#flush();
  }

  #takeToolEvent(event: SessionEvent): void {
    const call = ("call" in event && event.call) || "";
    const toolCallId = this.#askedAs.get(call) ?? call;
    const known = this.#tools.get(toolCallId);
    if (event.type === "call") this.#beginTool(toolCallId, event);
    else if (event.type === "result" && event.delegated) this.#delegating = call;
    else if (event.type === "agent" && this.#delegating) {
      this.#askedAs.set(call, this.#delegating);
      this.#delegating = undefined;
    } else if (event.type === "agent")
      this.#beginTool(toolCallId, {
        seq: event.seq,
        tool: "agent",
        args: { prompt: event.prompt },
      });
    else if (event.type === "emitted")
      this.#chunks.push({ type: "data-emitted", data: event.event, transient: true });
    else if (event.type === "handoff")
      this.#chunks.push({
        type: "data-handoff",
        data: { from: event.from, to: event.to },
        transient: true,
      });
    else if (!known) return;
    else if (event.type === "progress")
      this.#chunks.push({
        type: "data-progress",
        data: { toolCallId, data: event.data },
        transient: true,
      });
    else if (event.type === "approval") {
      known.asked = known.isAwaitingDecision = true;
      this.#chunks.push({
        type: "tool-approval-request",
        toolCallId,
        approvalId: approvalIdOf({ seq: known.seq }),
      });
    } else if (
      (event.type === "verdict" && event.args) ||
      (event.type === "decision" && event.approved)
    ) {
      // An approver must see the arguments that would run, and a decided call must no longer ask.
      Object.assign(known, { args: event.args ?? known.args, isAwaitingDecision: false });
      this.#showInput(toolCallId, known);
    } else if (event.type === "result") this.#endTool(toolCallId, known, event);
  }

  #beginTool(toolCallId: string, { seq, tool, args }: ToolState): void {
    this.#endTexts(({ kind }) => kind === "reasoning");
    if (!this.#step || (this.#step.hasResults && this.#tools.size === 0))
      this.#beginStep(toolCallId);
    if (this.#step) this.#step.hasTools = true;
    this.#tools.set(toolCallId, { seq, tool, args });
    this.#showInput(toolCallId, { tool, args });
  }

  #endTool(
    toolCallId: string,
    { asked }: ToolState,
    result: SessionEvent & { type: "result" },
  ): void {
    this.#tools.delete(toolCallId);
    if (this.#step) this.#step.hasResults = true;
    if (!("error" in result))
      this.#chunks.push({ type: "tool-output-available", toolCallId, output: result.result });
    else if (asked && result.error.code === "denied")
      this.#chunks.push({ type: "tool-output-denied", toolCallId });
    else
      this.#chunks.push({ type: "tool-output-error", toolCallId, errorText: result.error.message });
  }

  /** `providerExecuted` tells the client that the tool is not its own to run. */
  #showInput(toolCallId: string, { tool, args }: Pick<ToolState, "tool" | "args">): void {
    this.#chunks.push({
      type: "tool-input-available",
      toolCallId,
      toolName: tool,
      input: args,
      providerExecuted: true,
    });
  }

  #textOf(kind: TextKind, call: string): TextState {
    const state = this.#texts.get(`${kind} ${call}`) ?? { kind, call, text: new StreamedText() };
    this.#texts.set(`${kind} ${call}`, state);
    return state;
  }

  #write(state: TextState, { delta, restarts }: TextUpdate): void {
    const { kind, call } = state;
    if (restarts) this.#discard(state);
    if (!delta) return;
    if (kind === "text")
      this.#closeParts((other) => other.kind === "reasoning" && other.call === call);
    if (state.id === undefined) {
      if (this.#step?.call !== call) this.#beginStep(call);
      state.id = `${kind}-${this.#seq}`;
      this.#chunks.push({ type: `${kind}-start`, id: state.id });
    }
    this.#chunks.push({ type: `${kind}-delta`, id: state.id, delta });
  }

  /** Version 6 cannot drop a part, so the part is ended with a mark by which a page can hide it. */
  #discard(state: TextState): void {
    const { kind, call, id } = state;
    const isAlone =
      this.#step?.call === call &&
      !this.#step.hasTools &&
      [...this.#texts.values()].every((other) => other.call === call);
    if (this.#resetsSteps && isAlone) {
      this.#chunks.push({ type: "reset-step" });
      // The reset has dropped the call's other part too, so all of that must be sent again.
      for (const other of this.#texts.values())
        if (other !== state) Object.assign(other, { id: undefined, text: new StreamedText() });
    } else if (id !== undefined)
      this.#chunks.push({
        type: `${kind}-end`,
        id,
        providerMetadata: { logos: { discarded: true } },
      });
    state.id = undefined;
  }

  #beginStep(call: string): void {
    // Version 6 forgets its open parts at the end of a step, so calls that overlap share one.
    if (
      [...this.#texts.values()].some(({ id }) => id !== undefined) ||
      (this.#step && this.#tools.size > 0)
    )
      return;
    this.#nextStep(call);
  }

  #nextStep(call: string): void {
    if (this.#step) this.#chunks.push({ type: "finish-step" });
    this.#chunks.push({ type: "start-step" });
    this.#step = { call };
  }

  #closeParts(which: (state: TextState) => boolean): void {
    for (const state of [...this.#texts.values()].filter(which)) {
      if (state.id !== undefined) this.#chunks.push({ type: `${state.kind}-end`, id: state.id });
      state.id = undefined;
    }
  }

  #endTexts(which: (state: TextState) => boolean): void {
    this.#closeParts(which);
    for (const [key, state] of this.#texts) if (which(state)) this.#texts.delete(key);
  }

  #flush(): Chunk[] {
    const chunks = this.#chunks;
    this.#chunks = [];
    return chunks;
  }
}

/** The `toolCallId` of a part that `end` has made only to ask for an approval. */
export function standaloneCallId(approvalId: string): string {
  return `approval:${approvalId}`;
}
