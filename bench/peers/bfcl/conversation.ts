import { appendFileSync } from "node:fs";
import type { LoggedEvent } from "../../bfcl/score.ts";
import type { Model, View } from "../../bfcl/script.ts";

export type Call = (name: string, args: object) => Promise<unknown>;

/** The usual agent loop, with its history in memory. A call's failure is shown to the model. */
export class Conversation {
  readonly #messages: View["messages"][number][] = [];
  readonly #session: string;
  readonly #model: Model;
  readonly #journal: string;

  /** The journal is the benchmark's evidence. Nothing recovers from it. */
  constructor(session: string, model: Model, journal: string) {
    this.#session = session;
    this.#model = model;
    this.#journal = journal;
  }

  get turns(): number {
    return this.#messages.filter(({ role }) => role === "user").length;
  }

  async answer(turn: number, call: Call): Promise<void> {
    const messages = this.#messages;
    messages.push({ role: "user" });
    for (let round = 0; ; round += 1) {
      const reply = this.#model({ session: this.#session, turn, round, messages });
      messages.push({ role: "assistant" });
      if (typeof reply === "string") break;
      const [{ name, args }] = reply.calls;
      this.#log({ type: "tool.call" });
      const outcome = await call(name, args).then(
        (result) => ({ result }),
        (error) => ({ error: String(error) }),
      );
      this.#log({ type: "tool.result", ...outcome });
      messages.push({ role: "tool", results: [{ failed: "error" in outcome }] });
    }
    this.#log({ type: "turn.end" });
  }

  #log(event: LoggedEvent): void {
    appendFileSync(this.#journal, `${JSON.stringify(event)}\n`);
  }
}
