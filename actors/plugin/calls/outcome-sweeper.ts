// Releases the retained outcomes that their callers never released, because the caller died or the
// message was lost. The outcome of a call that a session still has open is kept. A release by the
// sweeper leaves the same watermark as the caller's would, so a late duplicate still does not run.
import type { Bus } from "../../../protocol/bus/bus.ts";
import { originOf } from "../../../protocol/call-id.ts";
import { messageOf } from "../../../protocol/errors.ts";
import { clientAddress } from "../../../protocol/names.ts";
import type { RetainedCaller } from "../../../store/plugin/state.ts";
import { loadSession } from "../../../store/session/load.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";
import type { Journal } from "../journal.ts";

interface SweeperDeps {
  journal: Journal;
  bus: Bus;
  transcript: Transcript;
  /** The callers that have a call running in this plugin. */
  activeCallers(): Set<string>;
  release(caller: string, upTo: number): void;
}

const sweepEveryMs = 10_000;
/** How long a caller that keeps no transcript has to come back for an outcome. */
const keptWithoutSessionMs = 3_600_000;
/** How long to wait before a session that still needed its outcomes is read again. */
const recheckSessionMs = 3_600_000;

export class OutcomeSweeper {
  readonly #deps: SweeperDeps;
  /** For each caller whose session has been read: its newest call at that read, and the time. */
  #checked = new Map<string, { upTo: number; at: number }>();
  #timer: NodeJS.Timeout | undefined;
  #stopped = false;

  constructor(deps: SweeperDeps) {
    this.#deps = deps;
  }

  start(): void {
    this.#deps.journal.changes.listen(() => this.#schedule());
    this.#schedule();
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
  }

  #schedule(): void {
    if (this.#timer || this.#stopped || !this.#deps.journal.state.hasRetainedCalls) return;
    const sweep = async (): Promise<void> => {
      await this.#sweep();
      this.#timer = undefined;
      this.#schedule();
    };
    this.#timer = setTimeout(sweep, sweepEveryMs).unref();
  }

  async #sweep(): Promise<void> {
    const { journal, bus, activeCallers, release } = this.#deps;
    const retainedCallers = journal.state.retainedCallers();
    const callers = new Set(retainedCallers.map(({ caller }) => caller));
    this.#checked = new Map([...this.#checked].filter(([caller]) => callers.has(caller)));
    const active = activeCallers();
    for (const retained of retainedCallers) {
      if (this.#stopped || !bus.connected) return;
      if (active.has(retained.caller)) continue;
      try {
        const upTo = await this.#unneededUpTo(retained);
        if (upTo !== undefined && !this.#stopped) release(retained.caller, upTo);
      } catch (error) {
        console.error(`It could not tell which results to keep: ${messageOf(error)}`);
      }
    }
  }

  /** Returns the position up to which the caller will never ask for an outcome again, if known. */
  async #unneededUpTo({ caller, session, upTo, at }: RetainedCaller): Promise<number | undefined> {
    const { bus, transcript } = this.#deps;
    const silentMs = Date.now() - at;
    if (silentMs < sweepEveryMs || bus.table.node(clientAddress(caller))) return undefined;
    const isAbandoned = silentMs >= keptWithoutSessionMs;
    if (session === undefined) return isAbandoned ? upTo : undefined;

    const last = this.#checked.get(caller);
    const isFresh = last?.upTo === upTo && Date.now() - last.at < recheckSessionMs;
    if (isFresh) return undefined;
    const state = await loadSession(transcript, session).finally(() =>
      this.#checked.set(caller, { upTo, at: Date.now() }),
    );
    // A direct call may name a session without being one of that session's own calls.
    if (!state.ids.includes(caller)) return isAbandoned ? upTo : undefined;
    const open = [...state.calls.open.values()].find(
      ({ call }) => originOf(call).caller === caller,
    );
    return open ? Math.min(upTo, open.seq - 1) : upTo;
  }
}
