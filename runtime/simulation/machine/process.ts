import { EventEmitter } from "node:events";

export type Exit = { code: number | null; signal: string | null };

interface Kernel {
  signal(pid: number, name: string | 0): void;
  end(process: SimProcess, exit: Exit): void;
}

/** A process's wall clock reads `rate` times the machine's true time, plus `offsetMs`. */
export type Clock = { rate: number; offsetMs: number };

const unread = { on() {} };

/** What the code in one simulated process knows as `process`. */
export class SimProcess extends EventEmitter {
  readonly pid: number;
  readonly env: Record<string, string>;
  readonly platform = "linux";
  readonly execPath = "node";
  readonly argv: string[] = [];
  readonly nextTick = globalThis.process.nextTick;
  readonly stdout = unread;
  readonly stderr = unread;
  title = "";
  alive = true;
  /** The process runs nothing before this time. */
  stalledUntil = 0;
  connected = false;
  /** How many calls into the user's code have begun in this process, and have not ended. */
  userCalls = 0;
  readonly clock: Clock;
  send: ((message: unknown, sent: () => void) => void) | undefined;
  /** The functions that release the process's resources when it ends. */
  readonly cleanups = new Set<(exit: Exit) => void>();
  readonly #kernel: Kernel;

  constructor(kernel: Kernel, pid: number, env: Record<string, string>, clock: Clock) {
    super();
    this.clock = clock;
    this.#kernel = kernel;
    this.pid = pid;
    this.env = { ...env };
  }

  /** The id of the node that the process runs, as `ps` shows it. */
  get id(): string {
    return this.title.replace(/^logos /, "");
  }

  cwd(): string {
    return "/project";
  }

  emitWarning(): void {}

  kill(pid: number, name: string | 0): true {
    if (this.alive) this.#kernel.signal(Math.abs(pid), name);
    return true;
  }

  /**
   * Unlike the real `exit`, this returns, but nothing that the process does afterwards has any
   * effect.
   */
  exit(code: number): void {
    if (this.alive) this.emit("exit", code);
    this.#kernel.end(this, { code, signal: null });
  }
}
