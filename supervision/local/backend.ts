import type { Pulse } from "../../protocol/async/change-signal.ts";
import { mintCallId, uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import { systemCalls, systemNodes, systemTopics } from "../../protocol/names.ts";
import type { ChildPlan, News } from "../children/machine.ts";
import type { Footing, Ground, Stage } from "../context.ts";
import type { ProcessId } from "../os/process-id.ts";
import { ProcessPool } from "../os/process-pool.ts";
import { tickMs } from "../os/watchdog.ts";
import type { SystemPlan } from "../specs.ts";
import { LastLook } from "../status/change-detector.ts";
import { Logs } from "../status/logs.ts";
import { type ProcessRow, plainRow } from "../status/reporter.ts";
import type { Claim } from "./home-lock.ts";
import { type Demand, type Hold, Holds } from "./keep-alive.ts";
import { Survivors } from "./orphans.ts";

export type Visit = { client: string; hold: Hold; process: ProcessId | null };

export type Joined = SystemPlan["settings"] & {
  supervisor: ProcessId;
  warnings: string[];
  alreadyUp: boolean;
  serving: boolean;
};

/** A claimed home, with the processes that run on its machine and the clients that hold it. */
export class Host implements Ground {
  readonly machines = 1;
  readonly changes: Pulse;
  readonly holds: Holds;
  readonly pool: ProcessPool;
  readonly survivors: Survivors;
  readonly #stage: Stage;
  readonly #claim: Claim;
  readonly #logs: Logs;
  readonly #look = new LastLook();
  #publishedUrls = "";

  constructor(stage: Stage, claim: Claim, tell: (demand: Demand | "stop") => void) {
    const { home, bus } = stage;
    this.#stage = stage;
    this.#claim = claim;
    this.#logs = new Logs(home.path);
    this.holds = new Holds(bus, claim.detached, tell, claim.holders);
    this.pool = new ProcessPool({
      plan: () => stage.plan,
      longestCallMs: () => stage.longestCallMs(),
      spoolFile: (name) => home.spoolFile(name),
      askedToStop: () => tell("stop"),
    });
    this.changes = this.pool.changes;
    this.survivors = new Survivors(home, this.pool, claim);
  }

  /** `life` is that of a cluster's lease. */
  routerPlan(life?: () => string): ChildPlan {
    const { token, nextGeneration } = this.#claim;
    const { plan, bus } = this.#stage;
    return plan.router(() =>
      life
        ? { token, generation: bus.table.generation, life: life() }
        : { token, generation: nextGeneration(), inherited: bus.table.snapshot() },
    );
  }

  async sessions(): Promise<string[]> {
    return this.survivors.sessions();
  }

  async open(wanted: ChildPlan[]): Promise<void> {
    await this.survivors.dismissAllBut(wanted);
    await this.pool.open(this.#claim.token);
  }

  footingFor(plan: ChildPlan): Footing {
    const survivor = this.survivors.take(plan);
    const ping = plan.foreign ? () => this.#ping(plan.id) : undefined;
    return { pool: this.pool, ping, survivor, past: this.survivors.takePast(plan) };
  }

  hear({ type: _, ...news }: News): void {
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
      .map(({ id, tethered }, i) =>
        plainRow(`spare:${i + 1}`, "spare", tethered ? "active" : "starting", id?.pid),
      );
  }

  join({ client, hold, process }: Visit, warnings: string[]): Joined {
    const { plan, changes } = this.#stage;
    const alreadyUp = this.holds.add(client, hold, process ?? undefined);
    changes.fire();
    const { serving } = this.holds;
    return { ...plan.settings, supervisor: this.#claim.self, warnings, alreadyUp, serving };
  }

  /** Tells whether the system is stopping, so that the last client can wait for it to be gone. */
  leave({ client }: Visit): boolean {
    this.holds.remove(client);
    this.#stage.changes.fire();
    return this.#stage.closing.aborted;
  }

  /** Keeps the home's record true. Throws once the system can no longer be reached. */
  publish(cutOff?: string, cutOffBy?: string): void {
    const { pool, survivors, holds } = this;
    const { bus, children, home, plan } = this.#stage;
    if (bus.closed) throw bus.closed;
    if (!this.#claim.stands())
      throw new LogosError("not_running", `${home.path} was moved or removed.`);
    const router = children.get(systemNodes.router);
    if (router?.failure) {
      throw new LogosError("not_running", `The router has failed: ${router.failure.message}`);
    }
    const url = router?.context.report?.url;
    const { holders } = holds;
    const sources = [
      url,
      pool.url,
      holds.detached,
      cutOff,
      cutOffBy,
      ...holders.map(({ client }) => client),
      ...survivors.sources(children),
    ];
    if (!this.#look.differs(sources)) return;
    const record = {
      supervisor: this.#claim.self,
      url,
      tether: pool.url,
      detached: holds.detached,
      holders,
      machine: plan.cluster?.settings.machine,
      cutOff,
      cutOffBy,
      children: survivors.toRecord(children),
      ended: survivors.endedToRecord(children),
    };
    const urls = `${url} ${pool.url}`;
    try {
      home.publish(record);
      this.#publishedUrls = urls;
    } catch (error) {
      this.#look.forget();
      // On a full disk, work that needs no new address can go on and report its own errors.
      if (pool.url && urls !== this.#publishedUrls) throw error;
    }
  }

  /** Ends the processes that outlast the sessions and the providers. */
  async stop(): Promise<void> {
    const { bus, children } = this.#stage;
    await bus.close();
    await Promise.all([this.pool.endSpares(), this.survivors.dismissAllBut([])]);
    await children.stop("observer");
    await children.stop("router");
  }

  withdraw(): void {
    if (this.#claim.stands()) this.#stage.home.withdraw();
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
