// The simulator's kernel: a computer with a seeded scheduler and a clock of its own. It runs one
// task at a time, with every promise that the task settles, so the process that any code belongs to
// is always known. An effect is a write to the disk or a socket, and a fault can be injected before
// any effect.

import { xoroshiro128plus } from "pure-rand/generator/xoroshiro128plus";
import type { FailpointHook } from "../../../actors/node/failpoints.ts";
import type { Message } from "../../../protocol/messages.ts";
import type { Pipe } from "../../../protocol/wire/pipe.ts";
import type { Entry, Stream } from "../../../store/stream/transcript.ts";
import { Disk } from "./disk.ts";
import type { ManualClock } from "./manual-clock.ts";
import { type Exit, SimProcess } from "./process.ts";
import { type Due, TaskQueue } from "./task-queue.ts";

/** One end of a connection, as the machine and the properties see it. */
export interface SimSocket {
  readonly owner: SimProcess;
  readonly peer: SimSocket;
  readonly pipe: Pipe;
  end(): void;
  destroy(): void;
}

type Port = { owner: SimProcess; accept(socket: SimSocket): void };

export type Task = Due & { owner: SimProcess; run: (() => void) | undefined };

/** The machine that is running, and its current process. The stand-ins act on these. */
export let machine: Machine;
export let running: SimProcess;

const real = globalThis.process;
const noSuchProcess = Object.assign(new Error("There is no such process."), { code: "ESRCH" });
/**
 * Work is stuck after this long, which is longer than any wait of a sound system and shorter than a
 * call's timeout.
 */
const stuckAfterMs = 25_000;
const tasksPerLoop = 64;
const maxDrift = 0.02;
const maxSkewMs = 100;

export class Machine {
  now = 0;
  readonly disk: Disk;
  readonly processes = new Map<number, SimProcess>();
  readonly ports = new Map<string, Port>();
  readonly sockets = new Set<SimSocket>();
  /** What a user's file exports, by its path. */
  readonly modules = new Map<string, () => unknown>();
  /** Returns what a user's file exports. `text` is the source to run in place of the file's own. */
  load = (file: string, _text?: string): unknown => this.modules.get(file)?.();
  /** What a process does at a drill's failpoint, if its settings say that it is drilled. */
  onFailpoint: FailpointHook;
  /** If set, every wall clock shows its time, and no longer runs by itself. */
  manualClock: ManualClock | undefined;
  /** The real process's variables. The user's code is given those of its own process that differ. */
  hostEnv: Record<string, string> = {};
  /** Whether `run` is under way. */
  isRunning = false;
  /** If set, no delay is long enough for any timer to fire. */
  isPunctual = false;
  /**
   * Called just before each effect, so it can kill between any two. A test sets these three hooks
   * while it runs.
   */
  beforeEffect: (process: SimProcess) => void = () => {};
  /** Called for each message as it is written, and as it is read. */
  tap: ((direction: "sent" | "received", socket: SimSocket, message: Message) => void) | undefined;
  /** Called with the entries of each commit, and with none when a stream is removed. */
  onCommit: ((stream: Stream, entries: Entry[]) => void) | undefined;
  /** Whether the clock of each new process starts a little off, and drifts. */
  clocksDiffer = false;
  /** How far from true time the clock of a new process starts. */
  #clockOffsetMs = 0;
  readonly #tasks = new TaskQueue<Task>();
  #generator = xoroshiro128plus(0);
  #count = 0;
  #deadline = 0;
  #failure: { error: unknown } | undefined;
  #paused: { until: Promise<void>; resume(): void } | undefined;

  constructor(seed: number, disk = new Disk()) {
    this.disk = disk;
    this.reseed(seed);
  }

  reseed(seed: number): void {
    this.#generator = xoroshiro128plus(seed);
    // Discard the first few numbers, which follow the seed too closely.
    for (let i = 0; i < 8; i += 1) this.#generator.next();
  }

  random(): number {
    return (this.#generator.next() >>> 0) / 2 ** 32;
  }

  /**
   * Returns a delay that is mostly too short for any timer to fire, and sometimes long enough for
   * most.
   */
  latencyMs(): number {
    const kind = this.isPunctual ? 0 : this.random();
    return this.random() * (kind < 0.85 ? 0.3 : kind < 0.985 ? 8 : 150);
  }

  /** Returns the next number of a counter, which orders the tasks that are due together. */
  nextNumber(): number {
    this.#count += 1;
    return this.#count + 1;
  }

  schedule(owner: SimProcess, afterMs: number, run: () => void): Task {
    const task = { owner, run, at: this.now + afterMs, order: this.nextNumber() };
    this.#tasks.push(task);
    return task;
  }

  /** Runs `work` in another process, and returns its outcome to the current one. */
  within<T>(process: SimProcess, work: () => T): Promise<Awaited<T>> {
    const asker = running;
    return new Promise((resolve, reject) =>
      this.schedule(process, 0, () =>
        (async () => await work())().then(
          (value) => this.schedule(asker, 0, () => resolve(value as Awaited<T>)),
          (error) => this.schedule(asker, 0, () => reject(error)),
        ),
      ),
    );
  }

  /** Announces an effect, and returns whether the running process is still alive to have it. */
  effect(): boolean {
    if (running.alive) this.beforeEffect(running);
    return running.alive;
  }

  spawn(title: string, env: Record<string, string> = {}): SimProcess {
    const upTo = (most: number): number => (this.clocksDiffer ? most * (2 * this.random() - 1) : 0);
    const [drift, skewMs] = [upTo(maxDrift), upTo(maxSkewMs)];
    const clock = { rate: 1 + drift, offsetMs: this.#clockOffsetMs + skewMs - drift * this.now };
    const process = new SimProcess(this, this.disk.nextPid(), env, clock);
    process.title = title;
    this.processes.set(process.pid, process);
    return process;
  }

  signal(pid: number, name: string | 0): void {
    const process = this.processes.get(pid);
    if (!process) throw noSuchProcess;
    const die = (): void => this.end(process, { code: null, signal: String(name) });
    if (name === "SIGKILL") die();
    else if (name) this.schedule(process, this.latencyMs(), () => process.emit(name) || die());
  }

  end(process: SimProcess, exit: Exit): void {
    if (!this.processes.delete(process.pid)) return;
    process.alive = false;
    for (const release of process.cleanups) release(exit);
  }

  /** Moves the wall clock of every process, and of those that are yet to start. */
  stepClocks(ms: number): void {
    this.#clockOffsetMs += ms;
    for (const { clock } of this.processes.values()) clock.offsetMs += ms;
  }

  /** Breaks each of a process's connections. */
  cutOff(process: SimProcess): void {
    for (const socket of [...this.sockets]) if (socket.owner === process) socket.destroy();
  }

  /** Fails the run. An error that was thrown at the code under test might be caught there. */
  fail(error: unknown): void {
    this.#failure ??= { error };
    this.resume();
  }

  /** Runs no task until `resume`, so that the running process can wait for something outside. */
  pause(): void {
    let resume = (): void => {};
    const until = new Promise<void>((resolve) => {
      resume = resolve;
    });
    this.#paused ??= { until, resume };
  }

  resume(): void {
    this.#paused?.resume();
    this.#paused = undefined;
  }

  /** Runs `work` in a process, and the whole machine until that has ended. */
  async run<T>(process: SimProcess, work: () => Promise<T>): Promise<T> {
    let result: { value: T } | undefined;
    this.progress();
    this.schedule(process, 0, () => {
      work().then(
        (value) => {
          result = { value };
        },
        (error) => this.fail(error),
      );
    });
    const over = (): boolean => !!(result ?? this.#failure);
    const runNextTask = (): void => {
      try {
        while (!over() && !this.#paused) {
          const task = this.#tasks.pop();
          if (!task || task.at > this.#deadline) throw new Error("The work is stuck.");
          if (this.#begin(task)) return;
        }
      } catch (error) {
        this.fail(error);
      }
    };
    this.isRunning = true;
    await this.#catchingCrashes(async () => {
      while (!over()) {
        // Node settles every promise between two immediates, and runs all that are queued without
        // asking the kernel for events in between, which would cost more than most tasks do.
        for (let i = 0; i < tasksPerLoop; i += 1) globalThis.setImmediate(runNextTask);
        await new Promise(globalThis.setImmediate);
        await this.#paused?.until;
      }
    });
    this.isRunning = false;
    if (!result || this.#failure) throw this.#failure?.error;
    return result.value;
  }

  /**
   * Notes that the work is making progress. It counts as stuck unless this is called again within
   * `withinMs`.
   */
  progress(withinMs = stuckAfterMs): void {
    this.#deadline = this.now + withinMs;
  }

  #begin(task: Task): boolean {
    const { owner, run, at } = task;
    if (!run || !owner.alive) return false;
    if (owner.stalledUntil > at) {
      this.#tasks.push(Object.assign(task, { at: owner.stalledUntil, order: this.nextNumber() }));
      return false;
    }
    [machine, running, this.now] = [this, owner, at];
    run();
    return true;
  }

  /** An error that nobody handles would end a real process, so here it ends the run. */
  async #catchingCrashes(work: () => Promise<void>): Promise<void> {
    const events = ["uncaughtException", "unhandledRejection"];
    const emitter: NodeJS.EventEmitter = real;
    const usual = events.map((event) => emitter.listeners(event) as (() => void)[]);
    const crash = (cause: unknown, origin: unknown): void => {
      const isHandled =
        origin instanceof Promise && running.listenerCount("unhandledRejection") > 0;
      if (running.alive && !isHandled)
        this.fail(new Error(`"${running.id}" crashed: ${cause}`, { cause }));
    };
    for (const event of events) emitter.removeAllListeners(event).on(event, crash);
    try {
      await work();
    } finally {
      for (const [i, event] of events.entries()) {
        emitter.off(event, crash);
        for (const listener of usual[i] ?? []) emitter.on(event, listener);
      }
    }
  }
}
