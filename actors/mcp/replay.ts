// Implements the `restore` option, for a stdio server that keeps its state in memory. The bridge
// records each call that changes the server, and a new server is sent those calls again.
import { createHash } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import { untilAborted } from "../../protocol/async/cancel-token.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Json, JsonObject } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { outcomeText } from "../../store/session/conversation/tool-result-view.ts";

/** One call that changed the server, and enough of its answer to compare and to show. */
type RecordedCall = { id: string; name: string; args: JsonObject; digest: string; text: string };
export type ReplayState = { calls: RecordedCall[] };

type CallServer = (name: string, args: JsonObject) => Promise<Outcome>;

const maxReplayed = 100_000;
const keptChars = 1000;
const shownChars = 120;

/**
 * Keeps a server's memory equal to the calls that are recorded in its plugin's state. A crash, an
 * undo or an abandoned call makes them differ. The server is then restarted and the calls replayed.
 */
export class Replay {
  readonly #callServer: CallServer;
  readonly #restart: () => Promise<void>;
  #recorded: () => RecordedCall[] = () => [];
  /** The id of the last call that the server has had. Undefined if that is not known. */
  #last: string | undefined = "";
  /**
   * The call that has been sent but not yet committed, which puts the server ahead of the record.
   */
  #uncommitted: { call: string; ended: Promise<void>; end(): void } | undefined;
  #rebuilding: Promise<void> | undefined;
  /** The running calls that will not be recorded. A rebuild must not cut them off. */
  readonly #unrecorded = new Set<Promise<unknown>>();
  readonly #limitMs: number;

  constructor(callServer: CallServer, restart: () => Promise<void>, limitMs: number) {
    this.#limitMs = limitMs;
    this.#callServer = callServer;
    this.#restart = restart;
  }

  async open(state: () => Json): Promise<void> {
    this.#recorded = () => (state() as Partial<ReplayState> | null)?.calls ?? [];
    await this.#replay();
  }

  /**
   * Rebuilds the server if it differs from the record. Call this before every call, with `changes`
   * set if that call has the exclusive right to change the state.
   */
  async synchronise(changes: boolean): Promise<void> {
    // A read waits for the uncommitted call, or it could see a change that is later abandoned.
    if (!changes) await this.#uncommitted?.ended;
    while (this.#rebuilding || !(this.#isInSync() || (this.#uncommitted && !changes))) {
      this.#rebuilding ??= this.#rebuild().finally(() => {
        this.#rebuilding = undefined;
      });
      await this.#rebuilding;
    }
  }

  /** Tracks a call that is not recorded, so that a rebuild waits for it. */
  trackUnrecorded<T>(sending: Promise<T>): Promise<T> {
    this.#unrecorded.add(sending);
    return sending.finally(() => this.#unrecorded.delete(sending));
  }

  /** Sends a call, and returns its outcome and what to record. Call `onEnd` after the commit. */
  async apply(
    call: Pick<RecordedCall, "id" | "name" | "args">,
    send: () => Promise<Outcome>,
  ): Promise<[Outcome, RecordedCall]> {
    if (this.#recorded().length >= maxReplayed) {
      const advice = 'Raise its "generation" to begin again with an empty server.';
      throw new Error(`${maxReplayed} calls are recorded, which is the limit. ${advice}`);
    }
    this.#last = undefined;
    let end = (): void => {};
    const ended = new Promise<void>((resolve) => {
      end = resolve;
    });
    const uncommitted = { call: call.id, ended, end };
    this.#uncommitted = uncommitted;
    const outcome = await send();
    // A call that was given up on may be answered after the server has been rebuilt without it.
    if (this.#uncommitted === uncommitted) this.#last = call.id;
    return [outcome, { ...call, ...summaryOf(outcome) }];
  }

  /**
   * Called once a call's entry has been committed, or never will be. A commit may take any time.
   */
  onEnd(call: string): void {
    if (this.#uncommitted?.call !== call) return;
    this.#uncommitted.end();
    this.#uncommitted = undefined;
  }

  async #rebuild(): Promise<void> {
    // Yield first, because a call that has just passed `synchronise` is about to be sent.
    await nextTurn();
    await Promise.allSettled(this.#unrecorded);
    const rebuilt = this.#restart().then(() => this.#replay());
    await untilAborted(rebuilt, AbortSignal.timeout(this.#limitMs));
  }

  #isInSync(): boolean {
    return this.#last === (this.#recorded().at(-1)?.id ?? "");
  }

  async #replay(): Promise<void> {
    const calls = this.#recorded();
    this.#last = undefined;
    for (const [i, { name, args, digest, text }] of calls.entries()) {
      const outcome = await this.#callServer(name, args);
      const now = summaryOf(outcome);
      if (now.digest === digest || digestOf(outcome, roundLongIntegers) === digest) continue;
      const call = `${name} ${JSON.stringify(args).slice(0, shownChars)}`;
      throw new LogosError(
        "mount_failed",
        `Its replay went differently at call ${i + 1} of ${calls.length}, ${call}.\n` +
          `${difference(text, now.text)}\nIf the server keeps state elsewhere, take "restore" ` +
          'out. To forget the calls and begin with an empty server, raise its "generation".',
      );
    }
    this.#last = calls.at(-1)?.id ?? "";
  }
}

function summaryOf(outcome: Outcome): Pick<RecordedCall, "digest" | "text"> {
  const text = outcomeText(outcome).slice(0, keptChars).toWellFormed();
  return { digest: digestOf(outcome), text };
}

function digestOf(outcome: Outcome, replacer?: (key: string, value: unknown) => unknown): string {
  return createHash("sha256").update(JSON.stringify(outcome, replacer)).digest("hex").slice(0, 16);
}

/** Release 0.1.0 rounded a 64-bit integer in an answer, and its digests are of the rounded one. */
function roundLongIntegers(key: string, value: unknown): unknown {
  const isQuoted = key !== "text" && typeof value === "string" && /^-?\d{16,}$/.test(value);
  return isQuoted ? Number(value) : value;
}

function difference(was: string, now: string): string {
  if (was === now)
    return `The answers differ, though not in their first ${keptChars} characters of text.`;
  let at = 0;
  while (was[at] === now[at]) at += 1;
  const from = Math.max(0, at - shownChars / 3);
  const part = (text: string): string =>
    (from > 0 ? "…" : "") + JSON.stringify(text.slice(from, from + shownChars));
  return `Recorded: ${part(was)}\nReplayed: ${part(now)}`;
}
