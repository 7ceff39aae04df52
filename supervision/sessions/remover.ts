// Removes sessions while Logos is running, for `rm`, retention and `erase`. A session may take a
// prompt at any moment until its harness has stopped, so only then is it decided whether it may be
// removed. Requests for the session wait meanwhile. If the removal is refused, they continue as if
// the harness had been restarted.

import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { Listeners } from "../../protocol/async/listeners.ts";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { hasCode, messageOf } from "../../protocol/errors.ts";
import { removalTopic, sessionAddress } from "../../protocol/names.ts";
import {
  executeRemoval,
  finishRemoval,
  planRemoval,
  type RemovalRequest,
} from "../../store/session/remove.ts";
import type { Removal, RemovedSession } from "../../store/system/removals.ts";
import type { SupervisorContext } from "../context.ts";
import type { Harnesses } from "../workers/harnesses.ts";

/** How a removal ended for one session. `interrupted` means that its harness was stopped. */
export type RemovalOutcome = { removed: boolean; interrupted: boolean };

export type SessionRemoverDeps = Pick<SupervisorContext, "bus" | "closing" | "log" | "transcript">;

export class SessionRemover {
  readonly outcomes = new Listeners<[session: string, outcome: RemovalOutcome]>();
  /** Increases whenever a session enters or leaves a removal. */
  version = 0;
  readonly #deps: SessionRemoverDeps;
  readonly #harnesses: Harnesses;
  readonly #isInUse: (session: string) => boolean;
  /** Removals run one at a time, so that only the last in the stream can be unfinished. */
  readonly #queue = new SerialQueue();
  /** The sessions that are being removed, and whether each had a harness. */
  readonly #removing = new Map<string, boolean>();
  readonly #removalEnded = new ChangeSignal();
  /**
   * The check that no removal was left unfinished, by this process or an earlier one. Unset if it
   * must run again.
   */
  #finished: Promise<void> | undefined;

  /** Retention spares a session that `isInUse`, since a request may be on its way to it. */
  constructor(
    deps: SessionRemoverDeps,
    harnesses: Harnesses,
    isInUse: (session: string) => boolean,
  ) {
    this.#harnesses = harnesses;
    this.#deps = deps;
    this.#isInUse = isInUse;
  }

  isRemoving(session: string): boolean {
    return this.#removing.has(session);
  }

  /** Waits until no removal of this session is running or unfinished, and returns `version`. */
  async waitForRemoval(session: string): Promise<number> {
    do {
      await this.#removalEnded.until(() => !this.isRemoving(session), this.#deps.closing);
      await this.finishLast();
    } while (this.isRemoving(session));
    return this.version;
  }

  /** Finishes a removal that was recorded and then interrupted, if there is one. */
  finishLast(): Promise<void> {
    this.#finished ??= this.#queue
      .run(() => finishRemoval(this.#deps.transcript))
      .then(
        (removal) => removal && this.#publishRemoval(),
        (error) => {
          // A damaged removals stream cannot be replayed, and must not keep every other session
          // from running.
          if (hasCode(error, "bad_transcript")) return this.#deps.log(messageOf(error));
          this.#finished = undefined;
          throw error;
        },
      );
    return this.#finished;
  }

  /** Stops sessions and their sub-agents, deletes their transcripts, and returns their ids. */
  remove(request: RemovalRequest): Promise<string[]> {
    return this.#queue.run(async () => {
      const last = await finishRemoval(this.#deps.transcript);
      if (last?.request !== undefined && last.request === request.request) return last.names;
      const { sessions } = await this.#remove(request);
      return sessions.map(({ name }) => name);
    });
  }

  async #remove(request: RemovalRequest): Promise<Removal> {
    let removed: RemovedSession[] = [];
    try {
      const removal = await this.#stop(request);
      await executeRemoval(this.#deps.transcript, removal, request.erase).catch((error) => {
        this.#finished = undefined;
        throw error;
      });
      removed = removal.sessions;
      return removal;
    } finally {
      this.#endRemoval(new Set(removed.map(({ name }) => name)));
    }
  }

  /** Returns the removal once none of its sessions has a harness. Throws if they must stay. */
  async #stop(request: RemovalRequest): Promise<Removal> {
    const { transcript } = this.#deps;
    const harnesses = this.#harnesses;
    await harnesses.adopted();
    // Repeat until no session is new, because one that was still running may have started a sub-agent.
    for (;;) {
      const removal = await planRemoval(transcript, request, this.#isInUse);
      const added = removal.sessions
        .map(({ name }) => name)
        .filter((name) => !this.isRemoving(name));
      if (added.length === 0) return removal;
      this.version += 1;
      for (const name of added) this.#removing.set(name, !!harnesses.get(name));
      await Promise.all(added.map((name) => harnesses.stop(name)));
    }
  }

  #endRemoval(removed: Set<string>): void {
    const ended = [...this.#removing];
    this.#removing.clear();
    this.version += 1;
    for (const [name, interrupted] of ended) {
      if (removed.has(name)) this.#deps.bus.publish(sessionAddress(name), null);
      this.outcomes.fire(name, { removed: removed.has(name), interrupted });
    }
    if (removed.size > 0) this.#publishRemoval();
    this.#removalEnded.fire();
  }

  #publishRemoval(): void {
    this.#deps.bus.publish(removalTopic, null);
  }
}
