import type { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { mintCallId, uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import { systemCalls, systemNodes, systemTopics } from "../../protocol/names.ts";
import type { ChildNotification, ChildSpec } from "../children/machine.ts";
import type { Placement, ProcessBackend, SupervisorContext } from "../context.ts";
import type { ProcessId } from "../os/process-id.ts";
import { ProcessPool } from "../os/process-pool.ts";
import { tickMs } from "../os/watchdog.ts";
import type { SystemSpec } from "../specs.ts";
import { ChangeDetector } from "../status/change-detector.ts";
import { Logs } from "../status/logs.ts";
import { type ProcessRow, plainRow } from "../status/reporter.ts";
import type { HomeLock } from "./home-lock.ts";
import { type Demand, KeepAlive, type KeepAliveMode } from "./keep-alive.ts";
import { OrphanAdopter } from "./orphans.ts";

export type JoinArgs = { client: string; hold: KeepAliveMode; process: ProcessId | null };

export type JoinReply = SystemSpec["settings"] & {
  supervisor: ProcessId;
  warnings: string[];
  alreadyUp: boolean;
  serving: boolean;
};

/** A claimed home, with the processes that run on its machine and the clients that hold it. */
export class LocalBackend implements ProcessBackend {
  readonly machineCount = 1;
  readonly changes: ChangeSignal;
  readonly keepAlive: KeepAlive;
  readonly pool: ProcessPool;
  readonly orphans: OrphanAdopter;
  readonly #stage: SupervisorContext;
  readonly #claim: HomeLock;
  readonly #logs: Logs;
  readonly #look = new ChangeDetector();
  #publishedUrls = "";

  constructor(stage: SupervisorContext, claim: HomeLock, tell: (demand: Demand | "stop") => void) {
    const { home, bus } = stage;
    this.#stage = stage;
    this.#claim = claim;
    this.#logs = new Logs(home.path);
    this.keepAlive = new KeepAlive(bus, claim.detached, tell, claim.holders);
    this.pool = new ProcessPool({
      plan: () => stage.plan,
      longestCallMs: () => stage.longestCallMs(),
      spoolFile: (name) => home.outputFile(name),
      askedToStop: () => tell("stop"),
    });
    this.changes = this.pool.changes;
    this.orphans = new OrphanAdopter(home, this.pool, claim);
  }

  /** `life` is that of a cluster's lease. */
  routerSpec(life?: () => string): ChildSpec {
    const { token, nextGeneration } = this.#claim;
    const { plan, bus } = this.#stage;
    return plan.router(() =>
      life
        ? { token, generation: bus.table.generation, life: life() }
        : { token, generation: nextGeneration(), inherited: bus.table.snapshot() },
    );
  }

  async orphanedSessions(): Promise<string[]> {
    return this.orphans.sessions();
  }

  async open(wanted: ChildSpec[]): Promise<void> {
    await this.orphans.stopAllExcept(wanted);
    await this.pool.open(this.#claim.token);
  }

  placementFor(plan: ChildSpec): Placement {
    const survivor = this.orphans.adopt(plan);
    const ping = plan.foreign ? () => this.#ping(plan.id) : undefined;
    return { pool: this.pool, ping, orphan: survivor, history: this.orphans.takeHistory(plan) };
  }

  handleNotification({ type: _, ...news }: ChildNotification): void {
    const { bus, plan } = this.#stage;
    this.#logs.add(news);
    if (!("death" in news)) bus.publish(systemTopics.output, news);
    // In a cluster, it is for the leader to say what follows a death.
    else if (!plan.cluster) bus.publish(systemTopics.death, news);
  }

  keepSpares(): void {
    this.pool.keepSpares();
  }

  rows(): ProcessRow[] {
    return this.pool
      .spares()
      .map(({ id, connected }, i) =>
        plainRow(`spare:${i + 1}`, "spare", connected ? "active" : "starting", id?.pid),
      );
  }

  join({ client, hold, process }: JoinArgs, warnings: string[]): JoinReply {
    const { plan, changes } = this.#stage;
    const alreadyUp = this.keepAlive.add(client, hold, process ?? undefined);
    changes.fire();
    const { serving } = this.keepAlive;
    return { ...plan.settings, supervisor: this.#claim.self, warnings, alreadyUp, serving };
  }

  /** Tells whether the system is stopping, so that the last client can wait for it to be gone. */
  leave({ client }: JoinArgs): boolean {
    this.keepAlive.remove(client);
    this.#stage.changes.fire();
    return this.#stage.closing.aborted;
  }

  /** Keeps the home's record true. Throws once the system can no longer be reached. */
  writeRecord(cutOff?: string, cutOffBy?: string): void {
    const { pool, orphans, keepAlive } = this;
    const { bus, children, home, plan } = this.#stage;
    if (bus.closed) throw bus.closed;
    if (!this.#claim.isValid())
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
    if (!this.#look.changed(sources)) return;
    const record = {
      supervisor: this.#claim.self,
      url,
      tether: pool.url,
      detached: keepAlive.detached,
      holders,
      machine: plan.cluster?.settings.machine,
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
      this.#look.reset();
      // On a full disk, work that needs no new address can go on and report its own errors.
      if (pool.url && urls !== this.#publishedUrls) throw error;
    }
  }

  /** Ends the processes that outlast the sessions and the providers. */
  async stop(): Promise<void> {
    const { bus, children } = this.#stage;
    await bus.close();
    await Promise.all([this.pool.endSpares(), this.orphans.stopAllExcept([])]);
    await children.stop("observer");
    await children.stop("router");
  }

  removeRecord(): void {
    if (this.#claim.isValid()) this.#stage.home.removeRecord();
  }

  /**
   * Any answer will do, except that a call is running on past its end, as a thread that spins does.
   * A program is not blamed for a router that is away.
   */
  #ping(id: string): Promise<void> | undefined {
    const { bus, children } = this.#stage;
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
