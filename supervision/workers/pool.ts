// Starts and retires the workers, and chooses one for each session. A session has a worker to itself
// while one is free or another may be started, and otherwise shares the least busy. `Harnesses` owns
// the pool, and decides what becomes of the sessions of a worker that has died.

import type { HarnessStatus } from "../../actors/worker/protocol.ts";
import { Listeners } from "../../protocol/async/listeners.ts";
import { workerAddress } from "../../protocol/names.ts";
import { sharedFileNumber } from "../../store/sqlite/layout.ts";
import type { ChildSpec } from "../children/child-spec.ts";
import type { SupervisorContext } from "../context.ts";
import { WorkerLink, type WorkerLinkDeps } from "./worker-link.ts";

export type WorkerPoolDeps = WorkerLinkDeps &
  Pick<SupervisorContext, "backend" | "bus" | "children" | "startChild" | "systemSpec">;

/** The most workers starting at once on a machine. More would only slow each other. */
const maxStarting = 16;
/** How many times the sessions of the least busy worker another may have, and still be given more. */
const maxImbalance = 2;
/** How long a worker with no session is kept, unless it is the last one. */
const keptEmptyMs = 60_000;
/** A worker's epoch is its supervisor's times this, plus how many workers that one has started. */
const epochsPerSupervisor = 2 ** 24;

export class WorkerPool {
  /** Fires with the harnesses that a worker reports as changed, which may be none. */
  readonly statuses = new Listeners<[WorkerLink, HarnessStatus[]]>();
  /** Fires when a worker's process has ended. The link still lists the harnesses that it had. */
  readonly exits = new Listeners<[WorkerLink]>();
  readonly #deps: WorkerPoolDeps;
  readonly #epoch: number;
  readonly #workers = new Set<WorkerLink>();
  readonly #emptyTimers = new Map<WorkerLink, NodeJS.Timeout>();
  #startCount = 0;
  #isCrowded = false;

  constructor(deps: WorkerPoolDeps, epoch: number) {
    this.#deps = deps;
    this.#epoch = epoch;
  }

  /** Whether few enough workers are starting for another to start. */
  get canStart(): boolean {
    const starting = [...this.#workers].filter(({ status }) => !status).length;
    return starting < maxStarting * this.#deps.backend.machineCount;
  }

  /** Takes over a worker that an earlier supervisor left. Resolves once it has reported or exited. */
  async adopt(spec: ChildSpec): Promise<void> {
    const worker = this.#add(spec, false);
    await new Promise<void>((resolve) => {
      const stops = [this.statuses, this.exits].map((listeners) =>
        listeners.listen((each) => {
          if (each !== worker) return;
          for (const stop of stops) stop();
          resolve();
        }),
      );
    });
  }

  /** Returns the worker for a session that is about to run. */
  forRunning(session: string): WorkerLink {
    const { systemSpec, backend } = this.#deps;
    if (systemSpec.sessionsPerProcess === 1) return this.startExclusive();
    const open = this.#open();
    const [least] = open.toSorted((a, b) => a.running.size - b.running.size);
    if (least?.running.size === 0) return least;
    const isFull = open.length >= systemSpec.workers * backend.machineCount;
    if (!least || !isFull || !this.hasRoom(least)) return this.#start(false);
    // The sessions of one SQLite file share syncs only within a process, and processes that share a file
    // wait for each other's lock. So a file's sessions go to one worker, unless that is much the busier.
    const usual = open[sharedFileNumber(session) % open.length] ?? least;
    const isBalanced = usual.running.size <= maxImbalance * least.running.size;
    return !systemSpec.cluster && isBalanced && this.hasRoom(usual) ? usual : least;
  }

  /** Returns the worker for a session that only records its prompts, until it is admitted. */
  forQueued(): WorkerLink {
    const [least] = this.#open().toSorted((a, b) => a.harnesses.size - b.harnesses.size);
    return least ?? this.#start(false);
  }

  /** Starts a worker that takes no sessions but those that the caller gives it now. */
  startExclusive(): WorkerLink {
    return this.#start(true);
  }

  /** Whether one more session may run in this worker. */
  hasRoom(worker: WorkerLink): boolean {
    const { sessionsPerProcess } = this.#deps.systemSpec;
    return (
      this.#isOpen(worker) && sessionsPerProcess > 1 && worker.running.size < sessionsPerProcess
    );
  }

  setCrowded(isCrowded: boolean): void {
    if (isCrowded === this.#isCrowded) return;
    this.#isCrowded = isCrowded;
    for (const worker of this.#workers) worker.setCrowded(isCrowded);
  }

  #open(): WorkerLink[] {
    return [...this.#workers].filter((worker) => this.#isOpen(worker));
  }

  /** Closes a worker whose machine's config has been edited since it started. */
  #isOpen(worker: WorkerLink): boolean {
    const { status, child } = worker;
    const current = this.#deps.backend.settingsDigestFor(child);
    if (status && current !== undefined && status.settings !== current && !worker.isClosed) {
      worker.isClosed = true;
      this.#retireIfEmpty(worker);
    }
    // An adopted worker's tickets and sessions are unknown until it has answered.
    return !worker.isClosed && !child.stopping && (!!status || !child.context.orphan);
  }

  #start(isExclusive: boolean): WorkerLink {
    const { bus, children, systemSpec } = this.#deps;
    let number = 1;
    while (children.get(workerAddress(number)) ?? bus.table.node(workerAddress(number)))
      number += 1;
    // The epoch rises, so that the row of a dead worker with this id cannot keep this one off the bus.
    const epoch = this.#epoch * epochsPerSupervisor + ++this.#startCount;
    return this.#add(
      systemSpec.worker({ id: workerAddress(number), epoch, isExclusive }),
      isExclusive,
    );
  }

  #add(spec: ChildSpec, isExclusive: boolean): WorkerLink {
    const child = this.#deps.startChild(spec);
    const worker: WorkerLink = new WorkerLink(this.#deps, child, {
      epoch: this.#epoch,
      isExclusive,
      onStatus: (harnesses) => {
        this.statuses.fire(worker, harnesses);
        this.#retireIfEmpty(worker);
      },
    });
    worker.setCrowded(this.#isCrowded);
    this.#workers.add(worker);
    // The exit is handled later, so that the caller can first give the worker its sessions.
    child.subscribe(() => child.ended && queueMicrotask(() => void this.#remove(worker)));
    return worker;
  }

  async #remove(worker: WorkerLink): Promise<void> {
    if (!this.#workers.delete(worker)) return;
    clearTimeout(this.#emptyTimers.get(worker));
    this.#emptyTimers.delete(worker);
    worker.close();
    await this.#deps.children.remove(worker.id);
    this.exits.fire(worker);
  }

  #retireIfEmpty(worker: WorkerLink): void {
    if (worker.harnesses.size > 0) return;
    if (worker.isClosed) worker.child.stop();
    const retire = (): void => {
      if (worker.harnesses.size === 0 && this.#open().length > 1) worker.child.stop();
    };
    clearTimeout(this.#emptyTimers.get(worker));
    this.#emptyTimers.set(worker, setTimeout(retire, keptEmptyMs).unref());
  }
}
