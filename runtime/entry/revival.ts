// How a detached system's supervisor is succeeded, for `supervisor.ts`. A supervisor gives its revivers a
// `Handover`, in their environment and never on disk. When it dies, each reviver runs the supervisor's
// program with that handover, and the one that wins the home's lock goes on as the supervisor.
import { finished } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { backoffMs } from "../../protocol/async/backoff.ts";
import { hasCode, messageOf } from "../../protocol/errors.ts";
import { systemNodes } from "../../protocol/names.ts";
import type { Home } from "../../supervision/local/home.ts";
import { type HomeLock, lockHome } from "../../supervision/local/home-lock.ts";
import { Revivers } from "../../supervision/local/revivers.ts";
import { attempt } from "../../supervision/os/attempt.ts";
import { identify, isAlive } from "../../supervision/os/process-id.ts";
import { Logs } from "../../supervision/status/logs.ts";
import type { SupervisorArgs } from "../client/launch.ts";
import type { Settings } from "../config/schema.ts";
import { programFile } from "../programs.ts";

/**
 * `pid` is the supervisor that hands over. `failures` counts the supervisors in a row that failed, or ended
 * before they were ready.
 */
export type Handover = SupervisorArgs & {
  env: Record<string, string>;
  failures: number;
  pid: number;
};

export const reviveFlag = "--revive";

const variablePrefix = "LOGOS_HANDOVER_";
/** Every system limits the length of one variable, and Windows does so at 32,767 characters. */
const variableChars = 30_000;
const pollMs = 100;
const firstDelayMs = 250;
const longestDelayMs = 10_000;
/** A supervisor that has run this long before it fails begins a new count of failures. */
const settledSeconds = 60;

/** Waits for the supervisor to end, and takes on its environment, of which a shell drops some names. */
export async function receiveHandover(): Promise<Handover> {
  await finished(process.stdin.resume()).catch(() => {});
  let text = "";
  for (let n = 0; process.env[variablePrefix + n]; n += 1) text += process.env[variablePrefix + n];
  const handover: Handover = JSON.parse(Buffer.from(text, "base64").toString());
  for (const name of Object.keys(process.env)) delete process.env[name];
  Object.assign(process.env, handover.env);
  return handover;
}

/** Resolves to the home's lock, or to undefined once the system is stopped or has other revivers. */
export async function lockAsSuccessor(
  home: Home,
  { pid: last }: Handover,
): Promise<HomeLock | undefined> {
  for (;;) {
    try {
      const record = home.record();
      if (!record?.detached) return undefined;
      if (!isAlive(record.supervisor)) return ifStillDetached(home, lockHome(home));
      // The winner could be killed before it has revivers of its own, so stay until it has.
      // One that listens for children has them by now, or is configured to have none.
      if (record.tether && record.supervisor.pid !== last) return undefined;
      const living = home.revivers()?.processes.filter(isAlive) ?? [];
      if (living.length > 0 && !living.some(({ pid }) => pid === process.pid)) return undefined;
    } catch (error) {
      if (!hasCode(error, "already_running")) {
        note(home, `The next supervisor cannot start. ${messageOf(error)}`);
        await sleep(longestDelayMs);
      }
    }
    await sleep(pollMs);
  }
}

/** `logos down` may have finished between the reading of the record and the taking of the lock. */
function ifStillDetached(home: Home, lock: HomeLock): HomeLock | undefined {
  if (lock.detached) return lock;
  if (lock.orphans.length === 0) home.removeRecord();
  return void lock.release();
}

function note(home: Home, line: string): void {
  new Logs(home.path).note(systemNodes.supervisor, line);
}

/** Keeps one supervisor's revivers, and their handover, in step with that supervisor. */
export class Revival {
  readonly #home: Home;
  readonly #revivers: Revivers;
  readonly #inheritedFailures: number;
  #args: SupervisorArgs;
  #token: string | undefined;
  #handed: { settings: Settings; failures: number } | undefined;
  #wasReady = false;
  #isCancelled = false;

  constructor(home: Home, { home: path, settings, config }: SupervisorArgs, failures = 0) {
    this.#home = home;
    this.#revivers = new Revivers(home);
    this.#args = { home: path, settings, config };
    this.#inheritedFailures = failures;
  }

  /**
   * Prepares a successor that has the lock, and returns the settings to start with. It waits out the backoff
   * only once it has revivers, so that the system can survive kills during the wait too.
   */
  async succeed(): Promise<Settings> {
    const { settings, config } = this.#args;
    const failures = this.#inheritedFailures;
    this.#keep(failures + 1);
    const delayMs = failures && backoffMs(failures, firstDelayMs, longestDelayMs);
    const when = delayMs ? ` in ${delayMs / 1000} s` : "";
    note(
      this.#home,
      `The supervisor has ended, and process ${process.pid} takes its place${when}.`,
    );
    await sleep(delayMs);
    try {
      return config ? (await import("../config/file.ts")).readConfig(config) : settings;
    } catch (error) {
      note(this.#home, `It keeps the last valid config. ${messageOf(error)}`);
      return settings;
    }
  }

  /** Called at each change in a supervisor that has claimed the home. */
  update(isDetached: boolean, isReady: boolean): void {
    this.#wasReady ||= isReady;
    if (isDetached && this.#args.settings.supervision.revive !== false)
      this.#keep(this.#wasReady ? 0 : this.#inheritedFailures + 1);
    else this.#dismiss();
  }

  /** Has the successor fall back on these settings, if the config cannot be read when it starts. */
  remember(settings: Settings): void {
    this.#args = { ...this.#args, settings };
  }

  /** Called when the supervisor is told to stop. Not even a kill during the stop revives it then. */
  cancel(): void {
    this.#isCancelled = true;
    this.#dismiss();
  }

  /** Called as a supervisor exits with an error, so that the next one tries again after a delay. */
  handleFailure(why: string): void {
    if (!this.#revivers.areKept) return;
    const home = this.#home;
    // A home with another token, or with none, is no longer this system's.
    if (attempt(() => home.knownToken()) !== this.#token) return void this.cancel();
    note(home, `The supervisor has failed. ${why}`);
    const supervisor = identify(process.pid);
    // The orderly stop has removed the record, which would tell the revivers to stay down.
    if (supervisor)
      attempt(
        () => home.record() ?? home.writeRecord({ supervisor, detached: true, children: [] }),
      );
    this.#handed = undefined;
    this.#keep(process.uptime() > settledSeconds ? 1 : this.#inheritedFailures + 1);
  }

  #dismiss(): void {
    this.#handed = undefined;
    this.#revivers.dismiss();
  }

  #keep(failures: number): void {
    const { settings } = this.#args;
    if (this.#isCancelled) return;
    if (this.#handed?.settings === settings && this.#handed.failures === failures) return;
    this.#handed = { settings, failures };
    this.#token ??= attempt(() => this.#home.knownToken());
    const own = { ...process.env } as Record<string, string>;
    const handover: Handover = { ...this.#args, env: own, failures, pid: process.pid };
    const text = Buffer.from(JSON.stringify(handover)).toString("base64");
    const env = { ...own };
    for (let n = 0; n * variableChars < text.length; n += 1)
      env[variablePrefix + n] = text.slice(n * variableChars, (n + 1) * variableChars);
    const args = [programFile("supervisor"), reviveFlag];
    const command = { command: process.execPath, args, cwd: settings.folder, env };
    this.#revivers.keep(command, settings.supervision.hungMs);
  }
}
