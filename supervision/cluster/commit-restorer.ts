// Runs in each machine's supervisor. Whenever the connection to NATS is new, it has NATS store again
// whatever it has lost of this machine's recent commits. A writer does that for its own stream, but
// most streams have no writer at the time, and their next one may be on another machine.
import { setTimeout as sleep } from "node:timers/promises";
import { hasCode, messageOf } from "../../protocol/errors.ts";
import type { Nats } from "../../protocol/nats/nats.ts";
import { RecentCommits } from "../../store/jetstream/recent-commits.ts";
import { logOn } from "../../store/jetstream/transcript.ts";
import { restoreLostCommits } from "../../store/jetstream/writer.ts";
import { deploymentParts } from "./deployment.ts";
import { machineTime } from "./fence.ts";

const lookMs = 50;
const retryMs = 1000;
const pruneMs = 60_000;
/** After NATS is back, this is the time that other machines have to store their commits again. */
const graceMs = 1000;
const streamsAtOnce = 16;
const maxWarnings = 10;

export class CommitRestorer {
  readonly #nats: Nats;
  readonly #recent: RecentCommits;
  #problems: string[] = [];
  #storedAgain = 0;
  #checkedOn: string | undefined;
  #settlesAt = 0;

  constructor(nats: Nats, home: string) {
    this.#nats = nats;
    this.#recent = new RecentCommits(home, nats.settings.name);
    void this.#run();
  }

  /** Whether this machine may begin to take work. */
  get upToDate(): boolean {
    const { connectionId } = this.#nats;
    return !!connectionId && this.#checkedOn === connectionId && machineTime() >= this.#settlesAt;
  }

  /** A loss that was made good is told once, and one that was not is told each time. */
  takeWarnings(): string[] {
    const mended = `NATS had lost ${this.#storedAgain} of this machine's commits, which were stored again.`;
    const warnings = [...(this.#storedAgain > 0 ? [mended] : []), ...this.#problems];
    this.#storedAgain = 0;
    return warnings.slice(0, maxWarnings);
  }

  async #run(): Promise<void> {
    const nats = this.#nats;
    let preparedOn = nats.connectionId;
    for (let dueAt = 0; !nats.connection.isClosed(); await sleep(lookMs, null, { ref: false })) {
      const id = nats.connectionId;
      if (!id || (id === this.#checkedOn && machineTime() < dueAt)) continue;
      try {
        // NATS may have come back without the streams themselves.
        if (id !== preparedOn) await Promise.all(deploymentParts.map((part) => part.prepare(nats)));
        preparedOn = id;
        this.#problems = await this.#checkAll();
      } catch (error) {
        this.#problems = [`Cannot check that NATS has lost nothing: ${messageOf(error)}`];
      }
      if (this.#checkedOn && this.#checkedOn !== id) this.#settlesAt = machineTime() + graceMs;
      this.#checkedOn = id;
      dueAt = machineTime() + (this.#problems.length > 0 ? retryMs : pruneMs);
    }
  }

  /** Resolves to a message for each stream that cannot be made whole. */
  async #checkAll(): Promise<string[]> {
    const store = { log: await logOn(this.#nats), recent: this.#recent };
    const streams = await this.#recent.streams();
    const problems: string[] = [];
    const checkNext = async (): Promise<void> => {
      for (let stream = streams.pop(); stream; stream = streams.pop()) {
        try {
          const stored = await restoreLostCommits(store, stream);
          this.#storedAgain += stored;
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
