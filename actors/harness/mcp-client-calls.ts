// Runs the tool calls of an MCP client, which `logos mcp` forwards, as tool steps of a session. They
// are then recorded, approved, recovered and undone just as an agent's calls are.
import { setup, spawnChild, stopChild } from "xstate";
import type { OnProgress } from "../../protocol/bus/bus.ts";
import { LogosError } from "../../protocol/errors.ts";
import { isObject, type Json } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import { isInPhase } from "../../store/session/phase.ts";
import { readPages } from "../../store/stream/read.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import { steps } from "./agent/steps.ts";
import { blockedReason } from "./requests.ts";
import type { SessionWriter } from "./session-writer.ts";
import type { Turns } from "./turns.ts";

type ClientEvent =
  | { type: "logos.call"; id: string; name: string; args: Json }
  | { type: "logos.stop"; id: string }
  | { type: `xstate.error.actor.${string}` };

/** What a client is sent during its call: the tool's progress, or whether the call awaits approval. */
export type CallProgress = { progress: Json } | { withheld: boolean };

/** The chart of an MCP client's session. It starts a tool step for each `logos.call` event. */
export const mcpClientChart = setup({
  types: { events: {} as ClientEvent },
  actors: steps,
}).createMachine({
  id: "client",
  initial: "ready",
  states: { ready: { tags: "idle" } },
  on: {
    "logos.call": {
      actions: spawnChild("tool", {
        id: ({ event }) => ("id" in event ? event.id : ""),
        input: ({ event }) =>
          "name" in event ? { name: event.name, args: event.args } : { name: "" },
      }),
    },
    "logos.stop": { actions: stopChild(({ event }) => event.id) },
    "xstate.error.actor.*": {},
  },
});

export class McpClientCalls {
  readonly #writer: SessionWriter;
  readonly #turns: Turns;
  readonly #transcript: Transcript;
  readonly #progressListeners = new Map<string, OnProgress>();

  constructor(writer: SessionWriter, turns: Turns, transcript: Transcript) {
    this.#writer = writer;
    this.#turns = turns;
    this.#transcript = transcript;
  }

  sendProgress(call: string, progress: Json): void {
    this.#progressListeners.get(call)?.({ progress } satisfies CallProgress);
  }

  async call(
    id: string,
    { name, args }: { name: string; args: Json },
    signal: AbortSignal,
    onProgress: OnProgress,
  ): Promise<Outcome> {
    const writer = this.#writer;
    const { state } = writer;
    if (state.client === undefined || !isObject(args) || typeof name !== "string")
      throw new LogosError(
        "bad_usage",
        `Session "${state.stream.name}" is an agent's, and takes no such call.`,
      );
    const recorded = state.requests.get(id);
    const after = recorded ? recorded.seq - 1 : state.position;
    let call: string | undefined;
    const refusal = await writer.commit((batch) => {
      if (signal.aborted) return { code: "cancelled", message: "The call was cancelled." } as const;
      const refused = this.#turns.send(id, { type: "logos.call", id, name, args }, batch, {
        recorded: { type: "logos.call" },
      });
      call = state.chart?.actors[id]?.call;
      return refused;
    });
    if (refusal) return { error: refusal };
    if (call) await this.#waitForResult(id, call, signal, onProgress);
    if (call && isInPhase(state, "held") && state.calls.open.has(call)) throw blockedReason(state);
    return this.#outcomeOf(id, after);
  }

  /** Reports progress until the call ends or the session is held. Stops the call if `signal` aborts. */
  async #waitForResult(
    id: string,
    call: string,
    signal: AbortSignal,
    onProgress: OnProgress,
  ): Promise<void> {
    const writer = this.#writer;
    const { calls } = writer.state;
    let awaitsApproval = false;
    const ended = (): boolean => {
      if (awaitsApproval !== calls.gates.awaitsApproval(call)) {
        awaitsApproval = !awaitsApproval;
        onProgress({ withheld: awaitsApproval } satisfies CallProgress);
      }
      return !calls.open.has(call) || isInPhase(writer.state, "held");
    };
    this.#progressListeners.set(call, onProgress);
    try {
      await writer.until(ended, signal);
    } catch (error) {
      if (!signal.aborted) throw error;
      await writer.commit((batch) => {
        if (calls.open.has(call)) this.#turns.send(`${id}.stop`, { type: "logos.stop", id }, batch);
      });
    } finally {
      this.#progressListeners.delete(call);
    }
  }

  /** Reads the outcome from the transcript, since an earlier harness may have recorded it. */
  async #outcomeOf(request: string, after: number): Promise<Outcome> {
    let call: string | undefined;
    let isAfterRequest = false;
    for await (const page of readPages(this.#transcript, this.#writer.state.stream, after)) {
      for (const entry of page as SessionEntry[]) {
        isAfterRequest ||= entry.type === "event" && entry.request === request;
        if (isAfterRequest && entry.type === "tool.call") call ??= entry.call;
        if (entry.type === "tool.result" && entry.call === call)
          return "error" in entry ? { error: entry.error } : { result: entry.result };
        if (isAfterRequest && !call && entry.type === "turn.end" && entry.error)
          return { error: entry.error };
      }
    }
    throw new LogosError("internal", "The call has no result in its session.");
  }
}
