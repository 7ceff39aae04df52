import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import type { HarnessStatus } from "./protocol.ts";

/** The changes to a worker's harnesses, each of which is kept until a supervisor has seen it. */
export class StatusChanges {
  /** The latest status of each harness, by ticket, in the order of their versions. */
  readonly #unseen = new Map<number, { status: HarnessStatus; version: number }>();
  readonly #changes = new ChangeSignal();

  get version(): number {
    return this.#changes.count;
  }

  add(status: HarnessStatus): void {
    this.#unseen.delete(status.ticket);
    this.#unseen.set(status.ticket, { status, version: this.version + 1 });
    this.#changes.fire();
  }

  /** Drops the changes up to the version `seen`, and resolves once there is a later one. */
  async waitAfter(seen: number): Promise<void> {
    for (const [ticket, { version }] of this.#unseen) {
      if (version > seen) break;
      this.#unseen.delete(ticket);
    }
    await this.#changes.until(() => this.version > seen);
    // Harnesses that share a commit change together, so they are reported together.
    await yieldToEventLoop();
  }

  unseen(): HarnessStatus[] {
    return [...this.#unseen.values()].map(({ status }) => status);
  }
}
