import { type Caller, isTransient, outcomeUnknown } from "../../protocol/caller.ts";
import type { Route } from "../../protocol/catalog.ts";
import { type Failure, toError, toFailure } from "../../protocol/errors.ts";
import type { Outcome } from "../../protocol/messages.ts";
import type { SessionBody, ToolCall } from "../../store/session-entries.ts";
import type { Entry } from "../../store/transcript.ts";
import type { Batch, KillPoint, SessionLog } from "./session-log.ts";
import type { Settlement, StepRunner, ToolInput } from "./steps.ts";

interface Host {
  log: SessionLog;
  caller: Caller;
  callTimeoutMs: number;
  reach(point: KillPoint): void;
  /** Keeps the process for a while, so that the work can end. */
  linger(work: Promise<unknown>): void;
}

export class ToolStep implements StepRunner<Entry<ToolCall>> {
  readonly #host: Host;

  constructor(host: Host) {
    this.#host = host;
  }

  open(input: unknown, batch: Batch): Entry<ToolCall> {
    const { name, args, asked, flaw } = input as ToolInput;
    const call = batch.nextCallId();
    return batch.add({ type: "tool.call", call, name, args, asked, ...this.#plan(name, flaw) });
  }

  async run(
    entry: Entry<ToolCall>,
    attempt: { signal: AbortSignal; resent: boolean },
  ): Promise<Settlement> {
    const outcome = "route" in entry ? await this.#send(entry, attempt) : { error: entry.refusal };
    const entries: SessionBody[] = [{ type: "tool.result", call: entry.call, ...outcome }];
    if (!("error" in outcome)) return { entries, output: outcome.result };
    // Not the tool's answer. The turn stops here, and the call is asked for again on resume.
    if (/^(storage_failed|fenced)$/.test(outcome.error.code)) throw toError(outcome.error);
    return { entries, error: outcome.error };
  }

  abandon(entry: Entry<ToolCall>): SessionBody {
    const message = `The call to ${entry.name} was cancelled.`;
    const harmless = !("route" in entry) || entry.route.effect === "read";
    const error: Failure = harmless ? { code: "cancelled", message } : outcomeUnknown(message);
    return { type: "tool.result", call: entry.call, error };
  }

  #plan(name: string, flaw: string | undefined): { route: Route } | { refusal: Failure } {
    if (flaw) return { refusal: { code: "invalid_arguments", message: flaw } };
    try {
      return { route: this.#host.caller.catalog.tool(name) };
    } catch (error) {
      return { refusal: toFailure(error) };
    }
  }

  async #send(
    { call, name, args, route }: ToolCall & { route: Route },
    attempt: { signal: AbortSignal; resent: boolean },
  ): Promise<Outcome> {
    const { log, caller, callTimeoutMs, reach, linger } = this.#host;
    const session = log.fold.stream.name;
    const outcome = await caller.call(
      { id: call, name, args, session, timeoutMs: route.timeoutMs ?? callTimeoutMs },
      {
        route,
        ...attempt,
        pin: {
          incarnation: log.fold.sentTo.get(call),
          record: (incarnation) =>
            log.commit((batch) => {
              if (log.fold.open.has(call)) batch.add({ type: "tool.sent", call, incarnation });
            }),
        },
        onAbandon: (late) => linger(late.then((answer) => this.#note(call, answer))),
      },
    );
    reach("after-return");
    return outcome;
  }

  #note(call: string, late: Outcome): void {
    const { log } = this.#host;
    const saysNothingNew =
      isTransient(late) ||
      ("error" in late && /^(timeout|cancelled|outcome_unknown)$/.test(late.error.code));
    if (saysNothingNew) return;
    log.post((batch) => {
      if (!log.fold.open.has(call)) batch.add({ type: "note", call, ...late });
    });
  }
}
