// One user's handle on a bus that several share, as the harnesses of a worker do. Closing the handle
// does to its user what the loss of a process would: its calls fail and are not sent again, and the
// providers go on with them. The bus itself stays open for the others.
import { ChangeSignal } from "../async/change-signal.ts";
import { LogosError } from "../errors.ts";
import type { Json } from "../json.ts";
import type { Outcome } from "../messages.ts";
import type { Registry } from "../routing/registry.ts";
import type { Bus, OnProgress, Request, Subscriber } from "./bus.ts";

const handleClosed = new LogosError("stopping", "The session's harness is stopping.");

export class SharedBus implements Bus {
  readonly table: Registry;
  readonly changes = new ChangeSignal();
  readonly #bus: Bus;
  readonly #stopListening: () => void;
  readonly #rejectPending = new Set<(error: LogosError) => void>();
  #isClosed = false;

  constructor(bus: Bus) {
    this.table = bus.table;
    this.#bus = bus;
    this.#stopListening = bus.changes.listen(() => this.changes.fire());
  }

  get connected(): boolean {
    return !this.#isClosed && this.#bus.connected;
  }

  get machine(): string | undefined {
    return this.#bus.machine;
  }

  get closed(): LogosError | undefined {
    return this.#isClosed ? handleClosed : this.#bus.closed;
  }

  register(): never {
    throw new LogosError("internal", "Only the owner of a shared bus may register on it.");
  }

  follow(): never {
    throw new LogosError("internal", "Only the owner of a shared bus may follow its events.");
  }

  canReach(id: string): boolean {
    return !this.#isClosed && this.#bus.canReach(id);
  }

  call(to: string, request: Request, onProgress?: OnProgress): Promise<Outcome> {
    return new Promise((resolve, reject) => {
      if (this.#isClosed) throw handleClosed;
      this.#rejectPending.add(reject);
      this.#bus.call(to, request, onProgress).then(
        (outcome) => this.#rejectPending.delete(reject) && resolve(outcome),
        (error) => this.#rejectPending.delete(reject) && reject(error),
      );
    });
  }

  cancel(to: string, id: string): void {
    if (!this.#isClosed) this.#bus.cancel(to, id);
  }

  release(to: string, caller: string, upTo: number): void {
    this.#bus.release(to, caller, upTo);
  }

  publish(topic: string, data: Json): void {
    this.#bus.publish(topic, data);
  }

  subscribe(topic: string, subscriber: Subscriber): () => void {
    return this.#bus.subscribe(topic, subscriber);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#stopListening();
    for (const reject of this.#rejectPending) reject(handleClosed);
    this.#rejectPending.clear();
    this.changes.fire();
  }
}
