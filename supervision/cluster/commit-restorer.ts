// Stores this machine's recent commits in NATS again if NATS has lost them. Each machine's
// supervisor runs a `CommitRestorer`, which checks after every new connection. A writer does the
// same for its own stream, but most streams have no writer at the time, and their next writer may
// be on another machine.
import { setTimeout as sleep } from "node:timers/promises";
import { hasCode, messageOf } from "../../protocol/errors.ts";
import type { Nats } from "../../protocol/nats/nats.ts";
import { restoreLostCommits } from "../../store/jetstream/lost-commits.ts";
import { RecentCommits } from "../../store/jetstream/recent-commits.ts";
import { logOn } from "../../store/jetstream/transcript.ts";
import { deploymentParts } from "./deployment.ts";
import { machineTime } from "./fence.ts";

const pollMs = 50;
const retryMs = 1000;
const pruneMs = 60_000;
/** How long other machines get to restore their commits after NATS comes back. */
const graceMs = 1000;
const streamsAtOnce = 16;
const maxWarnings = 10;

export class CommitRestorer {
  readonly #nats: Nats;
  readonly #recent: RecentCommits;
  #problems: string[] = [];
  #restoredCount = 0;
  #checkedOn: string | undefined;
  #graceEndsAt = 0;

  constructor(nats: Nats, home: string) {
    this.#nats = nats;
    this.#recent = new RecentCommits(home, nats.settings.name);
    void this.#run();
  }

  /** Whether this connection's check and grace period are over, so that work may start. */
  get upToDate(): boolean {
    const { connectionId } = this.#nats;
    return !!connectionId && this.#checkedOn === connectionId && machineTime() >= this.#graceEndsAt;
  }

  /** Returns the warnings to show. A restored loss is shown once, and any other every time. */
  takeWarnings(): string[] {
    const restored = `NATS had lost ${this.#restoredCount} of this machine's commits, which were stored again.`;
    const warnings = [...(this.#restoredCount > 0 ? [restored] : []), ...this.#problems];
    this.#restoredCount = 0;
    return warnings.slice(0, maxWarnings);
  }

  async #run(): Promise<void> {
    const nats = this.#nats;
    let preparedOn = nats.connectionId;
    for (let dueAt = 0; !nats.connection.isClosed(); await sleep(pollMs, null, { ref: false })) {
      const id = nats.connectionId;
      if (!id || (id === this.#checkedOn && machineTime() < dueAt)) continue;
      try {
        // NATS may have come back without its JetStream streams.
        if (id !== preparedOn) await Promise.all(deploymentParts.map((part) => part.prepare(nats)));
        preparedOn = id;
        this.#problems = await this.#checkAll();
      } catch (error) {
        this.#problems = [`Cannot check that NATS has lost nothing: ${messageOf(error)}`];
      }
      if (this.#checkedOn && this.#checkedOn !== id) this.#graceEndsAt = machineTime() + graceMs;
      this.#checkedOn = id;
      dueAt = machineTime() + (this.#problems.length > 0 ? retryMs : pruneMs);
    }
  }

  /** Returns a message for each stream that cannot be restored. */
  async #checkAll(): Promise<string[]> {
    const store = { log: await logOn(this.#nats), recent: this.#recent };
    const streams = await this.#recent.streams();
    const problems: string[] = [];
    const checkNext = async (): Promise<void> => {
      for (let stream = streams.pop(); stream; stream = streams.pop()) {
        try {
          const stored = await restoreLostCommits(store, stream);
          this.#restoredCount += stored;
          await this.#recent.prune(stream);
        } catch (error) {
          if (!hasCode(error, "bad_transcript")) throw error;
          problems.push(messageOf(error));
        }
      }
    };
    await Promise.all(Array.from({ length: streamsAtOnce }, checkNext));
    return problems;
  }
}
