// Finds a home's router for a `Client`, and starts a supervisor if there is none. The client calls
// `locate` each time that it dials, and `tick` regularly, so a supervisor that is killed or frozen
// is replaced. A `Launcher` with no settings can only join a system that is already running.
import { spawn } from "node:child_process";
import type { RouterAddress } from "../../protocol/bus/router-bus.ts";
import { type Failure, LogosError, toError } from "../../protocol/errors.ts";
import { systemNodes } from "../../protocol/names.ts";
import type { Home, SystemRecord } from "../../supervision/local/home.ts";
import { isAlive, type ProcessId, signal } from "../../supervision/os/process-id.ts";
import { statsOf } from "../../supervision/os/process-stats.ts";
import { quietTickMs, tickMs } from "../../supervision/os/watchdog.ts";
import { Logs } from "../../supervision/status/logs.ts";
import type { Settings } from "../config/schema.ts";
import { programFile } from "../programs.ts";

/** `config` is the file that the settings came from, which a reviver reads again. */
export type SupervisorArgs = { home: string; settings: Settings; config?: string };

type SettingsSource = (() => Settings) & { file?: string };

const supervisorEntry = programFile("supervisor");
const maxLaunches = 20;
/** How long a command with work to do waits for a cut-off machine to rejoin its cluster. */
const rejoinMs = 4000;
const keptOutputChars = 2000;

export class Launcher {
  readonly #home: Home;
  readonly #settings: SettingsSource | undefined;
  /** Detaches the supervisor that this process launched. Set until it is joined or ends. */
  #detach: (() => void) | undefined;
  #launches = 0;
  #failure: Failure | undefined;
  #hasJoined = false;
  #hungMs: number | undefined;
  #frozenMs = 0;
  #cutOffMs = 0;

  constructor(home: Home, settings: SettingsSource | undefined) {
    this.#home = home;
    this.#settings = settings;
  }

  locate(): RouterAddress | undefined {
    const record = this.#home.record();
    this.#ensureSupervisor(record);
    // A router keeps working without its supervisor, but a new client must first join the next
    // supervisor.
    const usable = record && (this.#hasJoined || isAlive(record.supervisor));
    // A supervisor whose home was moved is about to stop by itself.
    if (usable && this.#home.wasMovedSince(record)) return undefined;
    return usable ? this.#home.address(record) : undefined;
  }

  /**
   * Checks on the supervisor, whose death a client cannot see while the router lives. Returns the time
   * until the next call. Throws if the system can no longer be used.
   */
  tick(): number {
    const record = this.#home.record();
    this.#ensureSupervisor(record);
    // If the supervisor's children are frozen too, someone has paused the whole system on purpose.
    const frozen = ({ pid }: { pid: number }): boolean | undefined => statsOf(pid)?.frozen;
    const isFrozen = record && frozen(record.supervisor);
    if (this.#hasJoined && isFrozen === false && !record?.cutOff) {
      [this.#frozenMs, this.#cutOffMs] = [0, 0];
      this.#hungMs ??= this.#settings?.().supervision.hungMs ?? Infinity;
      return quietTickMs(this.#hungMs);
    }
    if (isFrozen && !this.#settings && !this.#hasJoined) {
      const advice = "Continue it with SIGCONT, or replace it with `logos up`.";
      const message = `The supervisor on ${this.#home.path} is frozen. ${advice}`;
      throw new LogosError("not_running", message);
    }
    this.#cutOffMs = record?.cutOff ? this.#cutOffMs + tickMs : 0;
    const waited = !this.#settings || this.#cutOffMs >= rejoinMs;
    if (record?.cutOff && waited && !this.#hasJoined && isAlive(record.supervisor)) {
      const message = record.cutOffBy
        ? `This machine has stopped its work. ${record.cutOffBy} It will then rejoin by itself.`
        : `This machine is cut off from ${record.cutOff}. It will rejoin by itself.`;
      throw new LogosError("not_running", message);
    }
    const isFrozenAlone = isFrozen && record.children.some((child) => frozen(child) === false);
    this.#frozenMs = isFrozenAlone ? this.#frozenMs + tickMs : 0;
    const hung =
      isFrozenAlone && this.#settings && this.#frozenMs >= this.#settings().supervision.hungMs;
    if (!hung || !isAlive(record.supervisor)) return tickMs;
    signal(record.supervisor.pid, "SIGKILL");
    const why = `was frozen for ${this.#frozenMs / 1000} s`;
    new Logs(this.#home.path).logKill(systemNodes.supervisor, why);
    return tickMs;
  }

  joined(supervisor: ProcessId): void {
    this.#hasJoined = true;
    // The supervisor's answer may arrive after it has died, and after this process has launched the
    // next.
    if (!isAlive(supervisor)) return;
    this.#launches = 0;
    this.release();
  }

  #ensureSupervisor(record: SystemRecord | undefined): void {
    if (this.#failure) {
      // Throwing closes the client's bus, but its requests continue in the orphaned processes.
      const underWay = this.#hasJoined
        ? " A request that was under way may have been recorded."
        : "";
      throw toError({ ...this.#failure, message: this.#failure.message + underWay });
    }
    if (this.#detach || (record && isAlive(record.supervisor))) return;
    // A killed supervisor leaves its record, and is replaced. A stopped one leaves none, and is not
    // replaced.
    if (this.#hasJoined && !record) throw new LogosError("not_running", "Logos was stopped.");
    const { path } = this.#home;
    if (this.#settings)
      this.#launch({ home: path, settings: this.#settings(), config: this.#settings.file });
    if (this.#settings || (this.#hasJoined && record?.children.some(isAlive))) return;
    // A reviver is about to replace the supervisor.
    if (record?.detached && this.#home.revivers()?.processes.some(isAlive)) return;
    throw new LogosError(
      "not_running",
      record && !this.#home.wasMovedSince(record)
        ? `The supervisor of ${path} was killed. Start another with \`logos up\`.`
        : `Logos is not running on ${path}. Start it with \`logos up\`.`,
    );
  }

  /** Detaches from the launched supervisor, which then runs only while a client keeps it alive. */
  release(): void {
    this.#detach?.();
    this.#detach = undefined;
  }

  #launch(args: SupervisorArgs): void {
    this.#launches += 1;
    // Detach the supervisor, so that it outlives a killed client, and Ctrl-C reaches only the
    // client.
    const child = spawn(process.execPath, [supervisorEntry], {
      cwd: args.settings.folder,
      detached: true,
      windowsHide: true,
      stdio: ["ignore", "ignore", "pipe", "ipc"],
    });
    let output = "";
    let failure: Failure | undefined;
    const ended = (): void => {
      this.#detach = undefined;
      const message = `The supervisor keeps ending before it is ready. ${output}`.trim();
      // Try again if the supervisor was killed, or lost the race to another launcher's.
      if (failure && failure.code !== "already_running") this.#failure = failure;
      else if (this.#launches >= maxLaunches)
        this.#failure = failure ?? { code: "internal", message };
    };
    child.on("error", ({ message }) => {
      if (child.pid !== undefined) return;
      failure = { code: "internal", message: `Cannot start the supervisor: ${message}` };
    });
    child.once("close", ended);
    child.on("message", (reported: Failure) => {
      failure = reported;
    });
    child.stderr?.setEncoding("utf8").on("data", (text: string) => {
      output = (output + text).slice(-keptOutputChars);
    });
    if (child.connected) child.send(args);
    this.#detach = () => {
      child.off("close", ended);
      child.stderr?.destroy();
      if (child.connected) child.disconnect();
      child.unref();
    };
  }
}
