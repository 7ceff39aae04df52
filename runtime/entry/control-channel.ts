import { setTimeout as sleep } from "node:timers/promises";
import type { RouterAddress } from "../../protocol/bus/router-bus.ts";
import type { Home } from "../../supervision/local/home.ts";
import { attempt } from "../../supervision/os/attempt.ts";
import type { ChildMessage, SupervisorCommand } from "../../supervision/os/control-protocol.ts";
import { IpcChannel } from "../../supervision/os/ipc-channel.ts";
import { isAlive } from "../../supervision/os/process-id.ts";

interface Owner {
  tasks(): string[];
  /** What a supervisor must know of each task. */
  said(): ChildMessage[];
  obey(order: SupervisorCommand): void;
  /** No supervisor has come within the grace period. */
  abandoned(): void;
}

const redialMs = 50;

/** A child's link to whichever supervisor has the home. */
export class ControlChannel {
  /** As of the last line, which stays true through an orderly exit. */
  supervised = false;
  readonly #home: Home;
  readonly #token: string | undefined;
  #line: IpcChannel<SupervisorCommand, ChildMessage> | undefined;
  #sweeping: Promise<boolean> | undefined;
  #lines = 0;
  #closed = false;

  constructor(home: Home, orphanMs: number, owner: Owner) {
    this.#home = home;
    this.#token = home.knownToken();
    void this.#stay(orphanMs, owner);
  }

  routerAddress(): RouterAddress | undefined {
    return this.#ours(this.#home.address());
  }

  send(word: ChildMessage): void {
    this.#line?.send(word);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([this.#line?.close(), this.#sweeping]);
  }

  /** A home that was removed and made again is another system's. */
  #ours(address: RouterAddress | undefined): RouterAddress | undefined {
    return address?.token === this.#token ? address : undefined;
  }

  async #stay(orphanMs: number, owner: Owner): Promise<void> {
    // Counted in tries and not by the clock, so that a machine's sleep is not part of it.
    for (let aloneMs = 0; !this.#closed; aloneMs += redialMs) {
      const record = attempt(() => this.#home.record());
      const listed = record?.children.some(({ pid }) => pid === process.pid);
      const alive = record !== undefined && isAlive(record.supervisor);
      const address = alive && this.#ours(attempt(() => this.#home.address(record, "tether")));
      const line = address && (await IpcChannel.dial<SupervisorCommand, ChildMessage>(address));
      if (line) await this.#serve(line, owner);
      if (line || (alive && listed)) aloneMs = 0;
      if (aloneMs >= orphanMs && (!listed || (await this.#sweep()))) return owner.abandoned();
      await sleep(redialMs);
    }
  }

  async #serve(line: IpcChannel<SupervisorCommand, ChildMessage>, owner: Owner): Promise<void> {
    this.#line = line;
    this.supervised = true;
    line.hear = (order) => {
      if (order.type === "leave") this.supervised = false;
      owner.obey(order);
    };
    this.#lines += 1;
    line.send({ type: "here", pid: process.pid, nth: this.#lines, tasks: owner.tasks() });
    for (const word of owner.said()) line.send(word);
    await line.closed;
    this.#line = undefined;
    this.supervised &&= this.#closed;
  }

  /** One orphan stops them all, since one that is frozen or is not ours cannot stop itself. */
  #sweep(): Promise<boolean> {
    this.#sweeping = import("../../supervision/shut-down.ts")
      .then(async ({ stopOrphans: sweep }) => {
        const claim = await sweep(this.#home);
        // The claim lasts until this process ends, so no supervisor starts beside it.
        if (claim)
          process.prependListener("exit", () => claim.isValid() && this.#home.removeRecord());
        return claim !== undefined;
      })
      .catch(() => true);
    return this.#sweeping;
  }
}
