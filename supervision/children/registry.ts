import { createActor } from "xstate";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import type { StatusReport } from "../os/control-protocol.ts";
import { ChangeDetector } from "../status/change-detector.ts";
import { ChildHandle } from "./handle.ts";
import {
  type ChildInput,
  type ChildKind,
  type ChildNotification,
  childMachine,
} from "./machine.ts";

/** The supervisor's children. Each is kept under its id, or another key until it has that to itself. */
export class ChildRegistry {
  readonly changes = new ChangeSignal();
  /** Goes up when a child comes, goes, moves or fails. */
  placementVersion = 0;
  readonly #children = new Map<string, ChildHandle>();
  /** All but the harnesses, which may be thousands, and must not be walked at each change. */
  readonly #lasting = new Map<string, ChildHandle>();
  readonly #listeners: ((news: ChildNotification) => void)[] = [];

  onNews(listener: (news: ChildNotification) => void): void {
    this.#listeners.push(listener);
  }

  onHarnessChange: (id: string) => void = () => {};

  /** For each harness, once it has ended and its session has no process. */
  onHarnessEnd: (child: ChildHandle) => void = () => {};

  get(id: string): ChildHandle | undefined {
    return this.#children.get(id);
  }

  of(...kinds: ChildKind[]): ChildHandle[] {
    const among = kinds.includes("harness") ? this.#children : this.#lasting;
    return [...among.values()].filter(({ context }) => kinds.includes(context.spec.kind));
  }

  get harnessCount(): number {
    return this.#children.size - this.#lasting.size;
  }

  longLived(): ReadonlyMap<string, ChildHandle> {
    return this.#lasting;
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
    const look = new ChangeDetector();
    this.#set(key, child);
    actor.on("news", (news) => {
      const keyed = this.#children.get(key) === child && !input.spec.assignment;
      const id = keyed ? key : input.spec.id;
      for (const listener of this.#listeners) listener({ ...news, id });
    });
    actor.subscribe(({ context: { location, restarts, report } }) => {
      if (look.changed([location, restarts, report?.pid, child.failure]))
        this.placementVersion += 1;
      if (input.spec.kind === "harness") {
        if (child.ended) this.#delete(key);
        this.onHarnessChange(key);
        if (child.ended) this.onHarnessEnd(child);
      }
      this.changes.fire();
    });
    actor.start();
    return child;
  }

  /** In place of a child that has ended. */
  rename(key: string, id: string): void {
    const child = this.#children.get(key);
    if (child) this.#set(id, child);
    this.#delete(key);
    this.changes.fire();
  }

  /** Stops a child, and forgets it once its process has exited. */
  async remove(key: string): Promise<void> {
    const child = this.#children.get(key);
    if (!child) return;
    child.stop();
    await this.changes.until(() => child.ended);
    this.#delete(key);
    this.changes.fire();
  }

  /** Resolves once their processes have exited. */
  stop(...kinds: ChildKind[]): Promise<void> {
    const stopping = this.of(...kinds);
    for (const child of stopping) child.stop();
    return this.changes.until(() => stopping.every(({ ended }) => ended));
  }

  #set(key: string, child: ChildHandle): void {
    this.#children.set(key, child);
    if (child.context.spec.kind !== "harness") this.#lasting.set(key, child);
    this.placementVersion += 1;
  }

  #delete(key: string): void {
    this.#children.delete(key);
    this.#lasting.delete(key);
    this.placementVersion += 1;
  }
}
