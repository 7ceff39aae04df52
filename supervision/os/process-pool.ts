// Owns every child process of one supervisor. `incarnationActor` asks the `ProcessPool` for a
// process, and gets a spare or a new one. The pool also accepts the children's
// control channels, and runs the tick that checks on each process.
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import type { ChildMessage, StopRequest, SupervisorCommand } from "./control-protocol.ts";
import { IpcChannel } from "./ipc-channel.ts";
import { type AdoptableProcess, type Command, OsProcess } from "./os-process.ts";
import { everyProcess, type ProcessStats } from "./process-stats.ts";
import { quietTickMs, tickMs, type WatchdogDeps, type WatchdogLimits } from "./watchdog.ts";

export interface PoolSpec {
  /** The command for a spare: a Node process that waits to be given a task. */
  spare: Command;
  spares: number;
  watchdogLimits: WatchdogLimits;
}

interface ProcessPoolDeps extends WatchdogDeps {
  spec(): PoolSpec;
  outputFile(name: string): string;
  onStopRequest(): void;
}

/**
 * The delay before a spare is replaced, so that it takes no CPU from a process that is recovering.
 */
const refillMs = 400;

/**
 * Variables that Node reads only as it starts. A task that needs other values cannot use a spare.
 */
const readAtStart = /^((NODE|UV|LD|DYLD|OPENSSL|SSL|MALLOC|LC)_\w+|TZ|LANG)$/;

export class ProcessPool {
  readonly changes = new ChangeSignal();
  /** The address that children open their control channels to. */
  url: string | undefined;
  readonly #deps: ProcessPoolDeps;
  readonly #processes = new Set<OsProcess>();
  readonly #spares = new Set<OsProcess>();

  #keepsSpares = false;
  #refill: NodeJS.Timeout | undefined;
  #nextTick: { timer: NodeJS.Timeout; delayMs: number } | undefined;
  #hasSessions = false;

  constructor(deps: ProcessPoolDeps) {
    this.#deps = deps;
  }

  async open(token: string): Promise<void> {
    const listener = await IpcChannel.listen<ChildMessage | StopRequest, SupervisorCommand>(
      token,
      (channel) => {
        channel.messages.listen((message) => {
          if (message.type === "stop") this.#deps.onStopRequest();
          if (message.type !== "here") return;
          const known = this.all().find(({ id }) => id?.pid === message.pid);
          if (known) known.attach(channel as IpcChannel<ChildMessage, SupervisorCommand>, message);
          else channel.send({ type: "leave" });
          this.changes.fire();
        });
      },
    );
    this.url = listener.url;
    this.#scheduleTick(tickMs);
  }

  all(): OsProcess[] {
    return [...this.#processes];
  }

  spares(): OsProcess[] {
    return [...this.#spares];
  }

  adopt(recorded: AdoptableProcess): OsProcess {
    return this.#add(recorded);
  }

  forTask(command: Command): OsProcess {
    return this.#takeSpare(command) ?? this.#add(command);
  }

  forProgram(command: Command): OsProcess {
    return this.#add(command);
  }

  /** While sessions run, ticks are frequent, because a frozen worker may keep others from committing. */
  setHasSessions(hasSessions: boolean): void {
    this.#hasSessions = hasSessions;
    if (hasSessions) this.#hastenTick();
  }

  keepSpares(): void {
    this.#keepsSpares = true;
    this.#refillSoon();
  }

  async endSpares(): Promise<void> {
    this.#keepsSpares = false;
    const spares = this.spares();
    for (const spare of spares) spare.signal("SIGKILL");
    await Promise.all(spares.map(({ gone }) => gone));
  }

  #takeSpare({ env }: Command): OsProcess | undefined {
    const given = this.#deps.spec().spare.env;
    const fits = Object.keys(env).every(
      (name) => !readAtStart.test(name) || env[name] === given[name],
    );
    const spare = this.spares().find((each) => fits && !each.leaving && !each.frozen);
    if (spare) this.#spares.delete(spare);
    this.#hastenTick();
    this.#refillSoon();
    return spare;
  }

  #refillSoon(): void {
    this.#refill ??= setTimeout(() => {
      this.#refill = undefined;
      const { spare, spares } = this.#deps.spec();
      for (const extra of this.spares().slice(spares)) extra.signal("SIGKILL");
      while (this.#keepsSpares && this.#spares.size < spares) {
        const started = this.#add(spare);
        this.#spares.add(started);
        started.send({ type: "warmUp" });
        this.changes.fire();
      }
    }, refillMs);
  }

  #add(origin: Command | AdoptableProcess): OsProcess {
    const added = new OsProcess(origin, this.#deps.outputFile);
    this.#processes.add(added);
    added.pongs.listen(() => this.#delayTickIfQuiet());
    this.#hastenTick();
    void added.gone.then(() => {
      this.#processes.delete(added);
      if (this.#spares.delete(added)) this.#refillSoon();
      this.changes.fire();
    });
    return added;
  }

  #scheduleTick(delayMs: number): void {
    clearTimeout(this.#nextTick?.timer);
    this.#nextTick = { timer: setTimeout(() => this.#tick(), delayMs), delayMs };
  }

  #hastenTick(): void {
    if (this.#nextTick && this.#nextTick.delayMs > tickMs) this.#scheduleTick(tickMs);
  }

  /** Each tick wakes every process, so an idle system whose processes have all answered has fewer. */
  #delayTickIfQuiet(): void {
    const all = this.all();
    if (this.#hasSessions || this.#nextTick?.delayMs !== tickMs) return;
    if (!all.every(({ isQuiet }) => isQuiet)) return;
    const { watchdogLimits } = this.#deps.spec();
    const limits = all.map(({ assigned }) => (assigned?.task.limits ?? watchdogLimits).hungMs);
    const delayMs = quietTickMs(Math.min(...limits));
    if (delayMs > tickMs) this.#scheduleTick(delayMs);
  }

  #tick(): void {
    this.#scheduleTick(tickMs);
    let listed: ProcessStats[] | undefined;
    const list = (): ProcessStats[] => {
      listed ??= everyProcess();
      return listed;
    };
    for (const each of this.all()) each.tick(this.#deps, this.#deps.spec().watchdogLimits, list);
  }
}
