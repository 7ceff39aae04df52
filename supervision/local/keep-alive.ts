// Tracks the clients that keep a system running. `LocalBackend` adds and removes them as they join
// and leave. `KeepAlive` reports the resulting demand to the supervisor's statechart, which stops
// the system when nobody wants it.
import type { Bus } from "../../protocol/bus/bus.ts";
import { isAlive, type ProcessId } from "../os/process-id.ts";

/**
 * How a client keeps the system running: not at all (`none`), while it stays connected (`run`,
 * `program`, and `up` in the foreground), or until `logos down` (`detached`).
 */
export type KeepAliveMode = "none" | "run" | "program" | "up" | "detached";

/** `abandoned` means that no client is left, and that at least one died instead of leaving. */
export type Demand = "wanted" | "unwanted" | "abandoned";

/** A client that keeps the system running, as `system.json` records it for the next supervisor. */
export type KeepAliveClient = { client: string; process: ProcessId };

const recheckMs = 100;
/** How long to wait for an earlier supervisor's clients. Any that closed since never rejoins. */
const rejoinMs = 10_000;

export class KeepAlive {
  readonly #bus: Bus;
  readonly #onDemand: (demand: Demand) => void;
  readonly #clients = new Map<string, { mode: KeepAliveMode; process: ProcessId | undefined }>();
  /** The clients of a killed supervisor. They keep the system running until they join this one. */
  #rejoining: KeepAliveClient[];
  readonly #rejoinDeadline = performance.now() + rejoinMs;
  #launcherAttached = true;
  #detached: boolean;
  #inheritedDetached: boolean;
  /** The client whose `up --detach` started the system. Its call may be repeated. */
  #starter: string | undefined;
  #abandoned = false;
  #recheck: NodeJS.Timeout | undefined;

  constructor(
    bus: Bus,
    detached: boolean,
    onDemand: (demand: Demand) => void,
    holders: KeepAliveClient[] = [],
    hadRevivers = false,
  ) {
    this.#rejoining = holders;
    this.#detached = detached;
    // A system with revivers was never down, so a later `up` finds it already up.
    this.#inheritedDetached = detached && !hadRevivers;
    this.#bus = bus;
    this.#onDemand = onDemand;
  }

  get detached(): boolean {
    return this.#detached;
  }

  get holders(): KeepAliveClient[] {
    const joined = [...this.#clients].flatMap(([client, { process }]) =>
      process ? [{ client, process }] : [],
    );
    return [...this.#rejoining, ...joined];
  }

  /** Whether a client asked for the system itself, and not just for one piece of work. */
  get serving(): boolean {
    return this.#isKeptBy("up", "program");
  }

  /** Adds a client, and returns whether another `up` was already keeping the system running. */
  add(client: string, mode: KeepAliveMode, process: ProcessId | undefined): boolean {
    this.#forget(client);
    // An `up` that adopts a killed supervisor's system replaces that system's `detached` mode.
    if (this.#inheritedDetached && (mode === "up" || mode === "detached")) this.#detached = false;
    this.#inheritedDetached &&= this.#detached;
    const alreadyUp = client !== this.#starter && this.#isKeptBy("up");
    if (mode === "detached" && !alreadyUp) this.#starter = client;
    if (mode === "detached") this.#detached = true;
    else if (mode !== "none") this.#clients.set(client, { mode, process });
    this.review();
    return alreadyUp;
  }

  remove(client: string): void {
    this.#forget(client);
    this.review();
  }

  /** Records that the process that launched the supervisor no longer keeps it running. */
  launcherLeft(): void {
    this.#launcherAttached = false;
  }

  /** Drops the clients that have died, and reports the demand. */
  review(): void {
    clearTimeout(this.#recheck);
    const mayRejoin = ({ process }: KeepAliveClient): boolean =>
      performance.now() < this.#rejoinDeadline && isAlive(process);
    this.#rejoining = this.#rejoining.filter(mayRejoin);
    let awaitsClient = this.#rejoining.length > 0;
    for (const [client, { process }] of this.#clients) {
      if (!this.#bus.connected || this.#bus.table.node(client)) continue;
      // A busy client may be slow to find a new router, so drop it only if its process is dead.
      if (process && isAlive(process)) awaitsClient = true;
      else this.#abandoned = this.#clients.delete(client);
    }
    if (awaitsClient) this.#recheck = setTimeout(() => this.review(), recheckMs);
    if (this.#launcherAttached || this.#detached || awaitsClient || this.#clients.size > 0)
      this.#onDemand("wanted");
    else this.#onDemand(this.#abandoned ? "abandoned" : "unwanted");
  }

  #forget(client: string): void {
    this.#clients.delete(client);
    this.#rejoining = this.#rejoining.filter((each) => each.client !== client);
  }

  #isKeptBy(...modes: KeepAliveMode[]): boolean {
    return this.#detached || [...this.#clients.values()].some(({ mode }) => modes.includes(mode));
  }
}
