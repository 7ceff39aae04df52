// The `ProcessBackend` that runs children on this machine. `LocalBackend` owns the process pool,
// the orphans and the clients' keep-alive, and records them all in `system.json`. A standalone
// supervisor and each member of a cluster have one.

import type { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { mintCallId, uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import { systemCalls, systemNodes, systemTopics } from "../../protocol/names.ts";
import { isSharedFileLocked } from "../../store/sqlite/lock-probe.ts";
import type { ChildSpec } from "../children/child-spec.ts";
import { type ChildNotification, publicPartOf } from "../children/machine.ts";
import type { Cleaning, Placement, ProcessBackend } from "../children/process-backend.ts";
import type { SupervisorContext } from "../context.ts";
import { attempt } from "../os/attempt.ts";
import type { ProcessId } from "../os/process-id.ts";
import { ProcessPool } from "../os/process-pool.ts";
import { tickMs } from "../os/watchdog.ts";
import type { ClientSettings } from "../specs.ts";
import { ChangeDetector } from "../status/change-detector.ts";
import { Logs } from "../status/logs.ts";
import { type ProcessRow, plainRow } from "../status/process-row.ts";
import type { HomeLock } from "./home-lock.ts";
import { type Demand, KeepAlive, type KeepAliveMode } from "./keep-alive.ts";
import { OrphanAdopter } from "./orphans.ts";

/** The arguments of `logos:join` and `logos:leave`. `hold` is the keep-alive mode. */
export type JoinArgs = { client: string; hold: KeepAliveMode; process: ProcessId | null };

export type JoinReply = ClientSettings & {
  supervisor: ProcessId;
  warnings: string[];
  alreadyUp: boolean;
  serving: boolean;
};

type LocalBackendDeps = Pick<
  SupervisorContext,
  | "bus"
  | "changes"
  | "children"
  | "closing"
  | "home"
  | "longestCallMs"
  | "systemSpec"
  | "transcript"
>;

export class LocalBackend implements ProcessBackend {
  readonly machineCount = 1;
  readonly changes: ChangeSignal;
  readonly keepAlive: KeepAlive;
  readonly pool: ProcessPool;
  readonly orphans: OrphanAdopter;
  readonly #deps: LocalBackendDeps;
  readonly #lock: HomeLock;
  readonly #logs: Logs;
  readonly #detector = new ChangeDetector();
  #publishedUrls = "";

  constructor(deps: LocalBackendDeps, lock: HomeLock, notify: (demand: Demand | "stop") => void) {
    const { home, bus } = deps;
    this.#deps = deps;
    this.#lock = lock;
    this.#logs = new Logs(home.path);
    this.keepAlive = new KeepAlive(
      bus,
      lock.detached,
      notify,
      lock.holders,
      lock.revivers.length > 0,
    );
    this.pool = new ProcessPool({
      spec: () => deps.systemSpec,
      longestCallMs: () => deps.longestCallMs(),
      isSharedFileLocked: () => attempt(() => isSharedFileLocked(home.path)) === true,
      outputFile: (name) => home.outputFile(name),
      onStopRequest: () => notify("stop"),
    });
    this.changes = this.pool.changes;
    this.orphans = new OrphanAdopter(home, this.pool, lock);
  }

  /** `leaseId` is given only in a cluster. */
  routerSpec(leaseId?: () => string): ChildSpec {
    const { token, nextGeneration } = this.#lock;
    const { systemSpec, bus } = this.#deps;
    return systemSpec.router(() =>
      leaseId
        ? { token, generation: bus.table.generation, life: leaseId() }
        : { token, generation: nextGeneration(), inherited: bus.table.snapshot() },
    );
  }

  async orphanedWorkers(): Promise<string[]> {
    return this.orphans.workers();
  }

  settingsDigestFor(): string {
    return this.#deps.systemSpec.settings.digest;
  }

  async open(wanted: ChildSpec[]): Promise<void> {
    await this.orphans.stopAllExcept(wanted);
    await this.pool.open(this.#lock.token);
  }

  placementFor(spec: ChildSpec): Placement {
    const orphan = this.orphans.adopt(spec);
    const ping = spec.foreign ? () => this.#ping(spec.id) : undefined;
    return { pool: this.pool, ping, orphan, history: this.orphans.takeHistory(spec) };
  }

  handleNotification({ type: _, ...notification }: ChildNotification): void {
    const { bus, systemSpec } = this.#deps;
    this.#logs.add(notification);
    if (!("death" in notification)) bus.publish(systemTopics.output, notification);
    // In a cluster the leader publishes deaths, because it decides whether a restart follows.
    else if (!systemSpec.cluster) bus.publish(systemTopics.death, publicPartOf(notification));
  }

  setHasSessions(hasSessions: boolean): void {
    this.pool.setHasSessions(hasSessions);
  }

  keepSpares(): void {
    this.pool.keepSpares();
  }

  async cleanHomes(cleaning: Cleaning): Promise<number> {
    const { cleanHome } = await import("../forgetting/home-files.ts");
    if (cleaning.erasure) {
      for (const each of this.pool.all()) each.eraseOutput();
      this.#deps.children.eraseOutput();
    }
    return cleanHome(this.#deps, cleaning, () =>
      this.pool.all().map(({ outputName }) => outputName),
    );
  }

  rows(): ProcessRow[] {
    return this.pool
      .spares()
      .map(({ id, connected }, i) =>
        plainRow(`spare:${i + 1}`, "spare", connected ? "active" : "starting", id?.pid),
      );
  }

  join({ client, hold, process }: JoinArgs, warnings: string[]): JoinReply {
    const { systemSpec, changes } = this.#deps;
    const alreadyUp = this.keepAlive.add(client, hold, process ?? undefined);
    changes.fire();
    const { serving } = this.keepAlive;
    return { ...systemSpec.settings, supervisor: this.#lock.self, warnings, alreadyUp, serving };
  }

  /** Returns whether the system is stopping, so that the last client can wait for it to end. */
  leave({ client }: JoinArgs): boolean {
    this.keepAlive.remove(client);
    this.#deps.changes.fire();
    return this.#deps.closing.aborted;
  }

  /** Rewrites `system.json` if it has changed. Throws once the system cannot be reached. */
  writeRecord(cutOff?: string, cutOffBy?: string): void {
    const { pool, orphans, keepAlive } = this;
    const { bus, children, home, systemSpec } = this.#deps;
    if (bus.closed) throw bus.closed;
    if (!this.#lock.isValid())
      throw new LogosError("not_running", `${home.path} was moved or removed.`);
    const router = children.get(systemNodes.router);
    if (router?.failure) {
      throw new LogosError("not_running", `The router has failed: ${router.failure.message}`);
    }
    const url = router?.context.report?.url;
    const { holders } = keepAlive;
    const sources = [
      url,
      pool.url,
      keepAlive.detached,
      cutOff,
      cutOffBy,
      ...holders.map(({ client }) => client),
      ...orphans.sources(children),
    ];
    if (!this.#detector.changed(sources)) return;
    const record = {
      supervisor: this.#lock.self,
      url,
      tether: pool.url,
      detached: keepAlive.detached,
      holders,
      machine: systemSpec.cluster?.settings.machine,
      cutOff,
      cutOffBy,
      children: orphans.toRecord(children),
      ended: orphans.endedToRecord(children),
    };
    const urls = `${url} ${pool.url}`;
    try {
      home.writeRecord(record);
      this.#publishedUrls = urls;
    } catch (error) {
      this.#detector.reset();
      // Ignore a full disk unless an address has changed. Work can then go on and report its own
      // errors.
      if (pool.url && urls !== this.#publishedUrls) throw error;
    }
  }

  /** Stops the spares, the observer and the router, which outlast sessions and providers. */
  async stop(): Promise<void> {
    const { bus, children } = this.#deps;
    await bus.close();
    await Promise.all([this.pool.endSpares(), this.orphans.stopAllExcept([])]);
    await children.stop("observer");
    await children.stop("router");
  }

  removeRecord(): void {
    if (this.#lock.isValid()) this.#deps.home.removeRecord();
  }

  /**
   * Pings a Python or Go program over the bus, and resolves when it answers. Any answer counts
   * except `timeout`, which means that a call has run past its deadline, as a spinning thread does.
   * The ping also resolves if the router is away, because that is not the program's fault.
   */
  #ping(id: string): Promise<void> | undefined {
    const { bus, children } = this.#deps;
    const routerAway = (): boolean =>
      !bus.connected || children.get(systemNodes.router)?.silent === true;
    if (routerAway()) return Promise.resolve();
    if (!bus.table.node(id)) return undefined;
    return new Promise((resolve) => {
      let overdue = false;
      const ask = (): void => {
        const request = { id: mintCallId(uniqueId(), 1), name: systemCalls.idle, args: {} };
        overdue = false;
        bus.call(id, request).then((outcome) => {
          overdue = "error" in outcome && outcome.error.code === "timeout";
          if (!overdue) answered();
        }, answered);
      };
      const timer = setInterval(() => (routerAway() ? answered() : overdue && ask()), tickMs);
      const answered = (): void => resolve(clearInterval(timer));
      ask();
    });
  }
}
