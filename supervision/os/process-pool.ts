import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import type { ChildMessage, StopRequest, SupervisorCommand } from "./control-protocol.ts";
import { IpcChannel } from "./ipc-channel.ts";
import { type AdoptableProcess, type Command, OsProcess } from "./os-process.ts";
import { everyProcess, type ProcessStats } from "./process-stats.ts";
import { tickMs, type WatchdogLimits } from "./watchdog.ts";

export interface PoolSpec {
  /** Starts a Node process that waits to be given a task. */
  spare: Command;
  spares: number;
  watchdogLimits: WatchdogLimits;
}

interface Host {
  plan(): PoolSpec;
  longestCallMs(): number;
  spoolFile(name: string): string;
  askedToStop(): void;
}

/** A spare is started only after this, so that it takes no CPU from a process that is recovering. */
const refillMs = 400;

/** Node reads these as it starts, so a spare cannot be given other values later. */
const readAtStart = /^((NODE|UV|LD|DYLD|OPENSSL|SSL|MALLOC|LC)_\w+|TZ|LANG)$/;

/** Every process of a system. It finds one for each task, and keeps spares ready. */
export class ProcessPool {
  readonly changes = new ChangeSignal();
  /** Where children reach the supervisor. */
  url: string | undefined;
  readonly #host: Host;
  readonly #processes = new Set<OsProcess>();
  readonly #spares = new Set<OsProcess>();
  readonly #packed = new WeakSet<OsProcess>();
  #keepsSpares = false;
  #refill: NodeJS.Timeout | undefined;

  constructor(host: Host) {
    this.#host = host;
  }

  async open(token: string): Promise<void> {
    const listener = await IpcChannel.listen<ChildMessage | StopRequest, SupervisorCommand>(
      token,
      (line) => {
        line.hear = (word) => {
          if (word.type === "stop") this.#host.askedToStop();
          if (word.type !== "here") return;
          const known = this.all().find(({ id }) => id?.pid === word.pid);
          if (known) known.attach(line as IpcChannel<ChildMessage, SupervisorCommand>, word);
          else line.send({ type: "leave" });
          this.changes.fire();
        };
      },
    );
    this.url = listener.url;
    setInterval(() => this.#tick(), tickMs);
  }

  all(): OsProcess[] {
    return [...this.#processes];
  }

  spares(): OsProcess[] {
    return [...this.#spares];
  }

  adopt(recorded: AdoptableProcess, packed: boolean): OsProcess {
    const adopted = this.#add(recorded);
    if (packed) this.#packed.add(adopted);
    return adopted;
  }

  /** A process for a task of Logos's own. Up to `pack` tasks that may be packed share one. */
  forTask(command: Command, pack?: number): OsProcess {
    const roomy = (each: OsProcess): boolean =>
      this.#packed.has(each) && each.tasks.size < (pack ?? 0) && !each.leaving && !each.frozen;
    const chosen = this.all().find(roomy) ?? this.#takeSpare(command) ?? this.#add(command);
    if (pack) this.#packed.add(chosen);
    return chosen;
  }

  forProgram(command: Command): OsProcess {
    return this.#add(command);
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
    const given = this.#host.plan().spare.env;
    const fits = Object.keys(env).every(
      (name) => !readAtStart.test(name) || env[name] === given[name],
    );
    const spare = this.spares().find((each) => fits && !each.leaving && !each.frozen);
    if (spare) this.#spares.delete(spare);
    this.#refillSoon();
    return spare;
  }

  #refillSoon(): void {
    this.#refill ??= setTimeout(() => {
      this.#refill = undefined;
      const { spare, spares } = this.#host.plan();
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
    const added = new OsProcess(origin, this.#host.spoolFile);
    this.#processes.add(added);
    void added.gone.then(() => {
      this.#processes.delete(added);
      if (this.#spares.delete(added)) this.#refillSoon();
      this.changes.fire();
    });
    return added;
  }

  #tick(): void {
    let listed: ProcessStats[] | undefined;
    const list = (): ProcessStats[] => {
      listed ??= everyProcess();
      return listed;
    };
    const callMs = this.#host.longestCallMs();
    for (const each of this.all()) each.tick(callMs, this.#host.plan().watchdogLimits, list);
  }
}
