// Carries out `logos rm` while Logos is running. A session may take a prompt at any moment until its
// harness has stopped, so whether it may be removed is decided only then. Requests for it wait
// meanwhile, and if the removal is refused they go on as if the harness had merely been restarted.

import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { hasCode, messageOf } from "../../protocol/errors.ts";
import { removalTopic, sessionAddress } from "../../protocol/names.ts";
import { carryOutRemoval, finishRemoval, listRemovable } from "../../store/session/remove.ts";
import type { Removal, RemovedSession } from "../../store/system/removals.ts";
import type { SupervisorContext } from "../context.ts";

/** How a removal ended for one session. One that is `interrupted` had its harness stopped. */
export type RemovalOutcome = { removed: boolean; interrupted: boolean };

export class SessionRemover {
  /** Goes up whenever a removal takes up or lets go of a session. */
  version = 0;
  readonly #stage: SupervisorContext;
  /** One removal at a time, so that only the last in the record can be unfinished. */
  readonly #queue = new SerialQueue();
  /** The sessions that are being removed, and whether each had a harness. */
  readonly #removing = new Map<string, boolean>();
  readonly #ends = new ChangeSignal();
  readonly #listeners: ((session: string, end: RemovalOutcome) => void)[] = [];
  /** Unset until it is known that no removal was left unfinished, by this process or an earlier one. */
  #finished: Promise<void> | undefined;

  constructor(stage: SupervisorContext) {
    this.#stage = stage;
  }

  onEnd(listener: (session: string, end: RemovalOutcome) => void): void {
    this.#listeners.push(listener);
  }

  isRemoving(session: string): boolean {
    return this.#removing.has(session);
  }

  /** Waits until no removal of this session is under way or unfinished, and gives `count`. */
  async waitForRemoval(session: string): Promise<number> {
    do {
      await this.#ends.until(() => !this.isRemoving(session), this.#stage.closing);
      await this.finishLast();
    } while (this.isRemoving(session));
    return this.version;
  }

  /** Finishes a removal that was recorded and then interrupted, if there is one. */
  finishLast(): Promise<void> {
    this.#finished ??= this.#queue
      .run(() => finishRemoval(this.#stage.transcript))
      .then(
        (removal) => removal && this.#announce(),
        (error) => {
          // A damaged record cannot be followed, and must not keep every other session from running.
          if (hasCode(error, "bad_transcript")) return this.#stage.log(messageOf(error));
          this.#finished = undefined;
          throw error;
        },
      );
    return this.#finished;
  }

  /** Stops a session and its sub-agents, deletes their transcripts, and gives their ids. */
  remove(session: string, force: boolean, request: string): Promise<string[]> {
    return this.#queue.run(async () => {
      const last = await finishRemoval(this.#stage.transcript);
      if (last?.request === request) return last.names;
      const { sessions } = await this.#remove(session, force, request);
      return sessions.map(({ name }) => name);
    });
  }

  async #remove(session: string, force: boolean, request: string): Promise<Removal> {
    let removed: RemovedSession[] = [];
    try {
      const removal: Removal = {
        type: "removed",
        request,
        sessions: await this.#stop(session, force),
      };
      await carryOutRemoval(this.#stage.transcript, removal).catch((error) => {
        this.#finished = undefined;
        throw error;
      });
      removed = removal.sessions;
      return removal;
    } finally {
      this.#letGo(new Set(removed.map(({ name }) => name)));
    }
  }

  /** Gives the session and its sub-agents once none has a harness, or throws if they must stay. */
  async #stop(session: string, force: boolean): Promise<RemovedSession[]> {
    const { transcript, children } = this.#stage;
    // Again until none is new, since one that was still running may have started another.
    for (;;) {
      const sessions = await listRemovable(transcript, session, force);
      const added = sessions.map(({ name }) => name).filter((name) => !this.isRemoving(name));
      if (added.length === 0) return sessions;
      this.version += 1;
      for (const name of added) this.#removing.set(name, !!children.get(sessionAddress(name)));
      await Promise.all(added.map((name) => children.remove(sessionAddress(name))));
    }
  }

  #letGo(removed: Set<string>): void {
    const ended = [...this.#removing];
    this.#removing.clear();
    this.version += 1;
    for (const [name, interrupted] of ended) {
      if (removed.has(name)) this.#stage.bus.publish(sessionAddress(name), null);
      for (const listener of this.#listeners)
        listener(name, { removed: removed.has(name), interrupted });
    }
    if (removed.size > 0) this.#announce();
    this.#ends.fire();
  }

  #announce(): void {
    this.#stage.bus.publish(removalTopic, null);
  }
}
