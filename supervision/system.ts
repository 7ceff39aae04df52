import type { Bus } from "../protocol/bus.ts";
import { LogosError } from "../protocol/errors.ts";
import type { Json } from "../protocol/json.ts";
import { systemNodes } from "../protocol/names.ts";
import type { Transcript } from "../store/transcript.ts";
import { Agenda } from "./agenda.ts";
import { Assembly, type Followed } from "./assembly.ts";
import type { AssemblyRecord } from "./assembly-record.ts";
import type { Claim } from "./claim.ts";
import { Groups } from "./groups.ts";
import { type Demand, Holds } from "./holds.ts";
import type { Home } from "./home.ts";
import { LastLook } from "./last-look.ts";
import type { ProcessId } from "./os/process-id.ts";
import type { SystemPlan } from "./plan.ts";
import { ProcessLog } from "./process-log.ts";
import { Roster } from "./roster.ts";
import { Sessions } from "./sessions.ts";
import { Stage } from "./stage.ts";
import { Trials } from "./trials.ts";

interface Parts {
  home: Home;
  claim: Claim;
  plan: SystemPlan;
  bus: Bus;
  transcript: Transcript;
  unsynced: Transcript;
  record: AssemblyRecord;
  tell(demand: Demand): void;
}

/** A claimed home with its processes: what the supervisor's statechart acts on. */
export class System {
  readonly stage: Stage;
  readonly assembly: Assembly;
  readonly roster: Roster;
  readonly processLog: ProcessLog;
  readonly holds: Holds;
  readonly sessions: Sessions;
  readonly trials: Trials;
  readonly self: ProcessId;
  /** Higher than its predecessor's, whose row a router that survived may still have. */
  readonly epoch: number;
  readonly #home: Home;
  readonly #claim: Claim;
  readonly #record: AssemblyRecord;
  readonly #groups: Groups;
  readonly #agenda: Agenda;
  #configuring: Promise<unknown> = Promise.resolve();
  readonly #look = new LastLook();
  #publishedUrls = "";

  constructor({ claim, record, tell, ...parts }: Parts) {
    this.#home = parts.home;
    this.#claim = claim;
    this.#record = record;
    this.self = claim.self;
    this.epoch = claim.survivors.length > 0 ? claim.nextGeneration() : 0;
    this.stage = new Stage({ ...parts, left: claim });
    this.assembly = new Assembly(this.stage, record);
    this.roster = new Roster(this.stage, record);
    this.processLog = new ProcessLog(this.stage, this.roster, parts.unsynced);
    this.holds = new Holds(parts.bus, claim.detached, tell);
    this.sessions = new Sessions(this.stage);
    this.#agenda = new Agenda(this.stage, this.sessions);
    this.trials = new Trials(this.stage);
    this.#groups = new Groups(this.stage);
  }

  /** Resolves once each child is running or has failed. */
  async start(): Promise<void> {
    const { stage } = this;
    const { token, nextGeneration } = this.#claim;
    const { observer, model } = stage.plan;
    const router = stage.plan.router(() => ({
      token,
      generation: nextGeneration(),
      inherited: stage.bus.table.snapshot(),
    }));
    const own = [router, observer, ...(model ? [model] : [])];
    const due = await this.assembly.due();
    const plugins = due.filter(({ tentative }) => !tentative).map(({ child }) => child);
    const sessions = stage.survivors.sessions().map((id) => stage.plan.harness(id, false));
    await stage.survivors.dismissAllBut([...own, ...plugins, ...sessions]);
    await stage.pool.open(token);

    // With no wait between them, because a survivor that calls and is not known is told to leave.
    const started = own.map((plan) => stage.start(plan));
    for (const plan of sessions) stage.start(plan);
    await Promise.all([this.assembly.start(due), ...started.map((child) => stage.settled(child))]);
    stage.pool.keepSpares();
  }

  review(): void {
    if (this.holds.serving) this.#agenda.rebuild();
    this.holds.review();
  }

  wakePlugin(name: string): void {
    if (this.stage.closing.aborted || this.#groups.restarting(name)) return;
    this.stage.children.get(name)?.send({ type: "wake" });
  }

  /** Replaces a child's process, or revives a child that has failed. */
  async restart(id: string): Promise<void> {
    const { stage } = this;
    const child = stage.children.get(id);
    if (!child && (id === systemNodes.supervisor || id.includes(":"))) {
      const kinds = "a plugin, the model, the router, the observer or a running session";
      throw new LogosError("bad_usage", `Only ${kinds} can be restarted.`);
    }
    if (!child || child.context.plan.kind === "plugin") await this.assembly.restart(id);
    else if (!child.ended) await stage.bounce(child);
    else await stage.settled(stage.start(child.context.plan, { inherited: child.offer }));
    const { failure } = stage.children.get(id) ?? {};
    if (failure) throw new LogosError("provider_failed", `"${id}" has failed: ${failure.message}`);
  }

  /** Follows an edited config. Sessions take their part of it when their process next starts. */
  configure(settings: Json): Promise<Followed[]> {
    const done = this.#configuring.then(async () => {
      const { stage } = this;
      const before = stage.plan.model?.digest;
      stage.plan = stage.plan.revise(settings);
      stage.pool.keepSpares();
      stage.changes.fire();
      const model = before === stage.plan.model?.digest ? [] : [await this.#replaceModel()];
      return [...model, ...(await this.assembly.follow())];
    });
    this.#configuring = done.catch(() => {});
    return done;
  }

  /** Keeps the home's record true. Throws once the system can no longer be reached. */
  publish(): void {
    const { bus, children, pool, survivors } = this.stage;
    if (bus.closed) throw bus.closed;
    if (!this.#claim.stands())
      throw new LogosError("not_running", `${this.#home.path} was removed.`);
    const router = children.get(systemNodes.router);
    if (router?.failure) {
      throw new LogosError("not_running", `The router has failed: ${router.failure.message}`);
    }
    const url = router?.context.report?.url;
    const sources = [url, pool.url, this.holds.detached, ...survivors.sources(children)];
    if (!this.#look.differs(sources)) return;
    const record = {
      supervisor: this.self,
      url,
      tether: pool.url,
      detached: this.holds.detached,
      children: survivors.toRecord(children),
      ended: survivors.endedToRecord(children),
    };
    const urls = `${url} ${pool.url}`;
    try {
      this.#home.publish(record);
      this.#publishedUrls = urls;
    } catch (error) {
      this.#look.forget();
      // On a full disk, work that needs no new address can go on and report its own errors.
      if (pool.url && urls !== this.#publishedUrls) throw error;
    }
  }

  /** Stops the sessions, and waits for the calls that they left running in the plugins. */
  async windDown(signal: AbortSignal): Promise<void> {
    const { stage } = this;
    await stage.children.stop("harness");
    await stage.settle([...this.#record.fold.mounts.keys()], stage.longestCallMs(), signal);
  }

  async close(): Promise<void> {
    const { bus, children, pool, survivors } = this.stage;
    await bus.close();
    await Promise.all([pool.endSpares(), survivors.dismissAllBut([])]);
    await children.stop("observer");
    await children.stop("router");
    await this.#record.close();
    await this.processLog.close();
    if (this.#claim.stands()) this.#home.withdraw();
  }

  /** A reply that was on its way is asked for again, as after a kill. */
  async #replaceModel(): Promise<Followed> {
    const { stage } = this;
    const { model: name } = systemNodes;
    const old = stage.children.get(name);
    await stage.vacate(name);
    if (!stage.plan.model) {
      await stage.children.remove(name);
      return { name, did: "unmounted" };
    }
    const { failure } = await stage.settled(
      stage.start(stage.plan.model, { inherited: old?.offer }),
    );
    const error = failure && `The model cannot start: ${failure.message}`;
    return { name, did: old ? "swapped" : "mounted", error };
  }
}
