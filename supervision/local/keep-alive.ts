import type { Bus } from "../../protocol/bus/bus.ts";
import { isAlive, type ProcessId } from "../os/process-id.ts";

/**
 * How a client keeps the system running: not at all, for as long as it stays (`run`, a program,
 * and `up` in the foreground), or until `down`.
 */
export type KeepAliveMode = "none" | "run" | "program" | "up" | "detached";

/** `abandoned` means that nobody is left, and that some client died instead of leaving. */
export type Demand = "wanted" | "unwanted" | "abandoned";

/** A client that holds the system, as it is recorded for the next supervisor. */
export type KeepAliveClient = { client: string; process: ProcessId };

const recheckMs = 100;
/** A client that closed its handle while there was no supervisor never joins the next one. */
const rejoinMs = 10_000;

/** Who wants the system to keep running. */
export class KeepAlive {
  readonly #bus: Bus;
  readonly #tell: (demand: Demand) => void;
  readonly #clients = new Map<string, { hold: KeepAliveMode; process: ProcessId | undefined }>();
  /** The clients of a supervisor that was killed, which hold the system until they join this one. */
  #expected: KeepAliveClient[];
  readonly #expectedUntil = performance.now() + rejoinMs;
  #launcher = true;
  #detached: boolean;
  #inherited: boolean;
  /** The client whose `up --detach` it was, since its call may come again. */
  #starter: string | undefined;
  #abandoned = false;
  #recheck: NodeJS.Timeout | undefined;

  constructor(
    bus: Bus,
    detached: boolean,
    tell: (demand: Demand) => void,
    holders: KeepAliveClient[] = [],
  ) {
    this.#expected = holders;
    this.#detached = detached;
    this.#inherited = detached;
    this.#bus = bus;
    this.#tell = tell;
  }

  get detached(): boolean {
    return this.#detached;
  }

  get holders(): KeepAliveClient[] {
    const joined = [...this.#clients].flatMap(([client, { process }]) =>
      process ? [{ client, process }] : [],
    );
    return [...this.#expected, ...joined];
  }

  /** Someone has asked for the system itself, and not just for one piece of work. */
  get serving(): boolean {
    return this.#heldBy("up", "program");
  }

  /** Tells whether another `up` was holding the system already. */
  add(client: string, hold: KeepAliveMode, process: ProcessId | undefined): boolean {
    this.#forget(client);
    // A hold that was inherited does not stand in the way of the `up` that adopts its system.
    if (this.#inherited && (hold === "up" || hold === "detached")) this.#detached = false;
    this.#inherited &&= this.#detached;
    const alreadyUp = client !== this.#starter && this.#heldBy("up");
    if (hold === "detached" && !alreadyUp) this.#starter = client;
    if (hold === "detached") this.#detached = true;
    else if (hold !== "none") this.#clients.set(client, { hold, process });
    this.review();
    return alreadyUp;
  }

  remove(client: string): void {
    this.#forget(client);
    this.review();
  }

  /** The process that started the supervisor held it until now. */
  launcherLeft(): void {
    this.#launcher = false;
  }

  review(): void {
    clearTimeout(this.#recheck);
    const isExpected = ({ process }: KeepAliveClient): boolean =>
      performance.now() < this.#expectedUntil && isAlive(process);
    this.#expected = this.#expected.filter(isExpected);
    let away = this.#expected.length > 0;
    for (const [client, { process }] of this.#clients) {
      if (!this.#bus.connected || this.#bus.table.node(client)) continue;
      // A client that is busy may be slow to find a new router, so absence alone proves nothing.
      if (process && isAlive(process)) away = true;
      else this.#abandoned = this.#clients.delete(client);
    }
    if (away) this.#recheck = setTimeout(() => this.review(), recheckMs);
    if (this.#launcher || this.#detached || away || this.#clients.size > 0) this.#tell("wanted");
    else this.#tell(this.#abandoned ? "abandoned" : "unwanted");
  }

  #forget(client: string): void {
    this.#clients.delete(client);
    this.#expected = this.#expected.filter((each) => each.client !== client);
  }

  #heldBy(...holds: KeepAliveMode[]): boolean {
    return this.#detached || [...this.#clients.values()].some(({ hold }) => holds.includes(hold));
  }
}
