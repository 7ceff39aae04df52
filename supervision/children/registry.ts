// Holds the supervisor's children, and publishes their changes to the rest of the supervisor.
// `SupervisorContext` owns the one `ChildRegistry`. A child's key is its id, except during a swap
// and for a cluster assignment, when two children may have the same id.
import { createActor } from "xstate";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { Listeners } from "../../protocol/async/listeners.ts";
import type { StatusReport } from "../os/control-protocol.ts";
import { ChangeDetector } from "../status/change-detector.ts";
import type { ChildKind } from "./child-spec.ts";
import { ChildHandle } from "./handle.ts";
import { type ChildInput, type ChildNotification, childMachine } from "./machine.ts";

export class ChildRegistry {
  readonly changes = new ChangeSignal();
  readonly notifications = new Listeners<[ChildNotification]>();
  /** Increases when a child is added, removed, given another process, or fails. */
  placementVersion = 0;
  readonly #children = new Map<string, ChildHandle>();

  get(id: string): ChildHandle | undefined {
    return this.#children.get(id);
  }

  of(...kinds: ChildKind[]): ChildHandle[] {
    return this.all().filter(({ context }) => kinds.includes(context.spec.kind));
  }

  all(): ChildHandle[] {
    return [...this.#children.values()];
  }

  entries(): [string, ChildHandle][] {
    return [...this.#children];
  }

  start(input: ChildInput, key: string, inherited: StatusReport | undefined): ChildHandle {
    const actor = createActor(childMachine, { input });
    const child = new ChildHandle(actor, inherited);
    const detector = new ChangeDetector();
    this.#set(key, child);
    actor.on("notification", (notification) => {
      const keyed = this.#children.get(key) === child && !input.spec.assignment;
      const id = keyed ? key : input.spec.id;
      this.notifications.fire({ ...notification, id });
    });
    actor.subscribe(({ context: { location, restarts, report } }) => {
      if (detector.changed([location, restarts, report?.pid, child.failure]))
        this.placementVersion += 1;
      this.changes.fire();
    });
    actor.start();
    return child;
  }

  /** Moves the child at `key` to `id`, replacing the ended child that was there. */
  rename(key: string, id: string): void {
    const child = this.#children.get(key);
    if (child) this.#set(id, child);
    this.#delete(key);
    this.changes.fire();
  }

  /** Stops a child, and removes it once its process has exited. */
  async remove(key: string): Promise<void> {
    const child = this.#children.get(key);
    if (!child) return;
    child.stop();
    await this.changes.until(() => child.ended);
    this.#delete(key);
    this.changes.fire();
  }

  /** Stops every child of these kinds, and resolves once their processes have exited. */
  stop(...kinds: ChildKind[]): Promise<void> {
    const stopping = this.of(...kinds);
    for (const child of stopping) child.stop();
    return this.changes.until(() => stopping.every(({ ended }) => ended));
  }

  /** Drops what each child has printed, so that no failure's message and no record repeats it. */
  eraseOutput(): void {
    for (const child of this.all()) child.eraseOutput();
    this.placementVersion += 1;
    this.changes.fire();
  }

  #set(key: string, child: ChildHandle): void {
    this.#children.set(key, child);

    this.placementVersion += 1;
  }

  #delete(key: string): void {
    this.#children.delete(key);

    this.placementVersion += 1;
  }
}
