// A child's end of the control channel, used by `child.ts`. It dials whichever supervisor
// `system.json` names, and dials again when that one dies, which is how a new supervisor adopts the
// child. If none comes within `supervision.orphanMs`, the orphans are stopped.
import { setTimeout as sleep } from "node:timers/promises";
import type { RouterAddress } from "../../protocol/bus/router-bus.ts";
import type { Home } from "../../supervision/local/home.ts";
import { attempt } from "../../supervision/os/attempt.ts";
import type { ChildMessage, SupervisorCommand } from "../../supervision/os/control-protocol.ts";
import { IpcChannel } from "../../supervision/os/ipc-channel.ts";
import { isAlive } from "../../supervision/os/process-id.ts";

interface ControlChannelDeps {
  tasks(): string[];
  /** Returns the messages that a newly connected supervisor needs about the task. */
  messages(): ChildMessage[];
  handleCommand(command: SupervisorCommand): void;
  /** Called when no supervisor has come within `orphanMs`. */
  onAbandoned(): void;
}

const redialMs = 50;

export class ControlChannel {
  /**
   * Whether a supervisor owns this process. This stays true after `close`, during an orderly exit.
   */
  supervised = false;
  readonly #home: Home;
  readonly #token: string | undefined;
  #channel: IpcChannel<SupervisorCommand, ChildMessage> | undefined;
  #stoppingOrphans: Promise<boolean> | undefined;
  #channelCount = 0;
  #closed = false;

  constructor(home: Home, orphanMs: number, deps: ControlChannelDeps) {
    this.#home = home;
    this.#token = home.knownToken();
    void this.#stayConnected(orphanMs, deps);
  }

  routerAddress(): RouterAddress | undefined {
    return this.#ifSameSystem(this.#home.address());
  }

  send(message: ChildMessage): void {
    this.#channel?.send(message);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([this.#channel?.close(), this.#stoppingOrphans]);
  }

  /** Ignores an address with another token, because a recreated home is another system's. */
  #ifSameSystem(address: RouterAddress | undefined): RouterAddress | undefined {
    return address?.token === this.#token ? address : undefined;
  }

  async #stayConnected(orphanMs: number, deps: ControlChannelDeps): Promise<void> {
    // Count tries instead of reading the clock, so that a machine's sleep does not count.
    for (let aloneMs = 0; !this.#closed; aloneMs += redialMs) {
      const record = attempt(() => this.#home.record());
      const listed = record?.children.some(({ pid }) => pid === process.pid);
      const alive = record !== undefined && isAlive(record.supervisor);
      const address =
        alive && this.#ifSameSystem(attempt(() => this.#home.address(record, "tether")));
      const channel = address && (await IpcChannel.dial<SupervisorCommand, ChildMessage>(address));
      if (channel) await this.#serve(channel, deps);
      if (channel || (alive && listed)) aloneMs = 0;
      if (aloneMs >= orphanMs && (!listed || (await this.#stopOrphans())))
        return deps.onAbandoned();
      await sleep(redialMs);
    }
  }

  async #serve(
    channel: IpcChannel<SupervisorCommand, ChildMessage>,
    deps: ControlChannelDeps,
  ): Promise<void> {
    this.#channel = channel;
    this.supervised = true;
    channel.messages.listen((command) => {
      if (command.type === "leave") this.supervised = false;
      deps.handleCommand(command);
    });
    this.#channelCount += 1;
    channel.send({ type: "here", pid: process.pid, nth: this.#channelCount, tasks: deps.tasks() });
    for (const message of deps.messages()) channel.send(message);
    await channel.closed;
    this.#channel = undefined;
    this.supervised &&= this.#closed;
  }

  /**
   * Stops all the orphans, because a frozen one, or a Python or Go program, cannot stop itself.
   * Resolves to false if another process owns the home's lock.
   */
  #stopOrphans(): Promise<boolean> {
    this.#stoppingOrphans = import("../../supervision/shut-down.ts")
      .then(async ({ stopOrphans }) => {
        const lock = await stopOrphans(this.#home);
        // Keep the lock until this process ends, so that no supervisor starts beside it.
        if (lock)
          process.prependListener("exit", () => lock.isValid() && this.#home.removeRecord());
        return lock !== undefined;
      })
      .catch(() => true);
    return this.#stoppingOrphans;
  }
}
