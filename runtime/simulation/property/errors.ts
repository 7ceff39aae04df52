// Counts the turns and the calls that fail in a property's cases. A failure breaks no condition, but a
// search in which everything fails at once has tested nothing, and its user must be told.

import { LogosError } from "../../../protocol/errors.ts";
import type { SessionTrace } from "../../steps/trace.ts";
import type { AgentCheckReport } from "../types.ts";

const maxListed = 5;
/** The property's own steps and kills cause these. */
const expected = /^(cancelled|denied|outcome_unknown)$/;

export class ErrorCounter {
  readonly #counts = new Map<string, number>();
  #failedTurns = 0;
  #hasWorked = false;

  add(trace: SessionTrace): void {
    const { failures, calls } = trace;
    const ofCalls = calls.flatMap(({ end }) => (end && "error" in end ? end.error : []));
    const errors = [...failures, ...ofCalls].filter(({ code }) => !expected.test(code));
    for (const message of new Set(errors.map((error) => error.message)))
      this.#counts.set(message, (this.#counts.get(message) ?? 0) + 1);
    this.#failedTurns += failures.filter(({ code }) => !expected.test(code)).length;
    this.#hasWorked ||= calls.length > 0 || trace.count("turn.end") > failures.length;
  }

  /** `times` counts the cases that had each error. */
  commonest(): AgentCheckReport["errors"] {
    const counts = [...this.#counts].map(([message, times]) => ({ message, times }));
    return counts.sort((a, b) => b.times - a.times).slice(0, maxListed);
  }

  assertSomethingWorked(): void {
    if (this.#hasWorked || this.#failedTurns === 0) return;
    const why = this.commonest()[0]?.message;
    throw new LogosError("bad_usage", `Every turn failed, so nothing was tested. ${why}`);
  }
}
