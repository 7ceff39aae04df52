import { spawn } from "node:child_process";
import { fileURLToPath } from "node:url";
import { type Failure, LogosError, toError } from "../protocol/errors.ts";
import type { Address } from "../protocol/router-bus.ts";
import type { Report } from "../supervision/child-process.ts";
import type { Home } from "../supervision/home.ts";
import { isAlive } from "../supervision/process-id.ts";
import type { Settings } from "./config.ts";

export type SupervisorBrief = { home: string; settings: Settings };

const supervisorEntry = fileURLToPath(new URL("./entry/supervisor.js", import.meta.url));
const maxLaunches = 20;
const keptOutputChars = 2000;

/** Finds a home's router for a client. With settings, it starts a supervisor when there is none. */
export class Launcher {
  readonly #home: Home;
  readonly #settings: (() => Settings) | undefined;
  /** Set while a supervisor that this process started is waiting to be joined. */
  #letGo: (() => void) | undefined;
  #launches = 0;
  #failure: Failure | undefined;
  #hasJoined = false;

  constructor(home: Home, settings: (() => Settings) | undefined) {
    this.#home = home;
    this.#settings = settings;
  }

  locate(): Address | undefined {
    if (this.#failure) throw toError(this.#failure);
    const record = this.#home.record();
    if (record && isAlive(record.supervisor)) return this.#home.address(record);
    if (this.#letGo) return undefined;
    // A supervisor that was killed leaves its record, and is replaced. One that was stopped is not.
    if (this.#hasJoined && !record) throw new LogosError("not_running", "Logos was stopped.");
    if (!this.#settings) {
      const what = record ? "The supervisor was killed" : "Logos is not running";
      throw new LogosError(
        "not_running",
        `${what} on ${this.#home.path}. Start it with \`logos up\`.`,
      );
    }
    this.#launch({ home: this.#home.path, settings: this.#settings() });
    return undefined;
  }

  joined(): void {
    this.#hasJoined = true;
    this.#launches = 0;
    this.letGo();
  }

  /** From now on, the supervisor runs only for as long as some client holds it. */
  letGo(): void {
    this.#letGo?.();
    this.#letGo = undefined;
  }

  #launch(brief: SupervisorBrief): void {
    this.#launches += 1;
    // Detached, so that it outlives a killed client and a Ctrl-C reaches the client alone.
    const child = spawn(process.execPath, [supervisorEntry], {
      cwd: brief.settings.folder,
      detached: true,
      windowsHide: true,
      stdio: ["ignore", "ignore", "pipe", "ipc"],
    });
    let output = "";
    let failure: Failure | undefined;
    const ended = (): void => {
      this.#letGo = undefined;
      const message = `The supervisor keeps ending before it is ready. ${output}`.trim();
      // Losing the race to another launcher, or being killed, is worth another look.
      if (failure && failure.code !== "already_running") this.#failure = failure;
      else if (this.#launches >= maxLaunches)
        this.#failure = failure ?? { code: "internal", message };
    };
    child.on("error", ({ message }) => {
      if (child.pid !== undefined) return;
      failure = { code: "internal", message: `Cannot start the supervisor: ${message}` };
    });
    child.once("close", ended);
    child.on("message", ({ logos }: { logos: Report }) => {
      failure = logos.failure;
    });
    child.stderr?.setEncoding("utf8").on("data", (text: string) => {
      output = (output + text).slice(-keptOutputChars);
    });
    if (child.connected) child.send(brief);
    this.#letGo = () => {
      child.off("close", ended);
      child.stderr?.destroy();
      if (child.connected) child.disconnect();
      child.unref();
    };
  }
}
