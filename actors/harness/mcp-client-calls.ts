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

/** What a client is told while its call is out: the tool's progress, or that it awaits a decision. */
export type CallProgress = { progress: Json } | { withheld: boolean };

/** The chart of a session whose loop is an MCP client's. It only makes the calls that it is sent. */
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

/** Makes an MCP client's calls as steps of a session, which gives them all that an agent's have. */
export class McpClientCalls {
  readonly #writer: SessionWriter;
  readonly #turns: Turns;
  readonly #transcript: Transcript;
  readonly #reports = new Map<string, OnProgress>();

  constructor(writer: SessionWriter, turns: Turns, transcript: Transcript) {
    this.#writer = writer;
    this.#turns = turns;
    this.#transcript = transcript;
  }

  report(call: string, progress: Json): void {
    this.#reports.get(call)?.({ progress } satisfies CallProgress);
  }

  async call(
    id: string,
    { name, args }: { name: string; args: Json },
    signal: AbortSignal,
    report: OnProgress,
  ): Promise<Outcome> {
    const writer = this.#writer;
    const { state } = writer;
    if (state.client === undefined || !isObject(args) || typeof name !== "string")
      throw new LogosError(
        "bad_usage",
        `Session "${state.stream.name}" is an agent's, and takes no such call.`,
      );
    const after = state.turns.has(id) ? 0 : state.position;
    let call: string | undefined;
    const refusal = await writer.commit((batch) => {
      if (signal.aborted) return { code: "cancelled", message: "The call was cancelled." } as const;
      const refused = this.#turns.send(id, { type: "logos.call", id, name, args }, batch, {
        type: "logos.call",
      });
      call = state.chart?.actors[id]?.call;
      return refused;
    });
    if (refusal) return { error: refusal };
    if (call) await this.#attend(id, call, signal, report);
    if (call && isInPhase(state, "held") && state.calls.open.has(call)) throw blockedReason(state);
    return this.#outcomeOf(id, after);
  }

  async #attend(id: string, call: string, signal: AbortSignal, report: OnProgress): Promise<void> {
    const writer = this.#writer;
    const { calls } = writer.state;
    let withheld = false;
    const ended = (): boolean => {
      if (withheld !== (calls.approvals.get(call) === null)) {
        withheld = !withheld;
        report({ withheld } satisfies CallProgress);
      }
      return !calls.open.has(call) || isInPhase(writer.state, "held");
    };
    this.#reports.set(call, report);
    try {
      await writer.until(ended, signal);
    } catch (error) {
      if (!signal.aborted) throw error;
      await writer.commit((batch) => {
        if (calls.open.has(call)) this.#turns.send(`${id}.stop`, { type: "logos.stop", id }, batch);
      });
    } finally {
      this.#reports.delete(call);
    }
  }

  /** From the transcript, since the process that recorded it may have died before it replied. */
  async #outcomeOf(request: string, after: number): Promise<Outcome> {
    let call: string | undefined;
    let asked = false;
    for await (const page of readPages(this.#transcript, this.#writer.state.stream, after)) {
      for (const entry of page as SessionEntry[]) {
        asked ||= entry.type === "event" && entry.request === request;
        if (asked && entry.type === "tool.call") call ??= entry.call;
        if (entry.type === "tool.result" && entry.call === call)
          return "error" in entry ? { error: entry.error } : { result: entry.result };
        if (asked && !call && entry.type === "turn.end" && entry.error)
          return { error: entry.error };
      }
    }
    throw new LogosError("internal", "The call has no result in its session.");
  }
}
