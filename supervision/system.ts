import type { Bus } from "../protocol/bus.ts";
import { LogosError, toError } from "../protocol/errors.ts";
import type { Json } from "../protocol/json.ts";
import { sessionAddress, systemNodes } from "../protocol/names.ts";
import type { Transcript } from "../store/transcript.ts";
import { Assembly, type Followed } from "./assembly.ts";
import type { AssemblyRecord } from "./assembly-record.ts";
import type { Claim } from "./claim.ts";
import type { Home } from "./home.ts";
import type { SystemPlan } from "./plan.ts";
import type { ProcessId } from "./process-id.ts";
import { Roster } from "./roster.ts";
import { Stage } from "./stage.ts";

interface Parts {
  home: Home;
  claim: Claim;
  plan: SystemPlan;
  bus: Bus;
  transcript: Transcript;
  record: AssemblyRecord;
}

const maxRunningSessions = 128;

/** A claimed home with its processes: what the supervisor's statechart acts on. */
export class System {
  readonly stage: Stage;
  readonly assembly: Assembly;
  readonly roster: Roster;
  readonly self: ProcessId;
  readonly #home: Home;
  readonly #claim: Claim;
  readonly #record: AssemblyRecord;
  #configuring: Promise<unknown> = Promise.resolve();
  #published = "";
  #publishedUrl: string | undefined;

  constructor({ home, claim, plan, bus, transcript, record }: Parts) {
    this.#home = home;
    this.#claim = claim;
    this.#record = record;
    this.self = claim.self;
    this.stage = new Stage(plan, bus, transcript);
    this.assembly = new Assembly(this.stage, record);
    this.roster = new Roster(this.stage, record);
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
    const started = [router, observer, ...(model ? [model.plan] : [])].map((plan) =>
      stage.start(plan),
    );
    await Promise.all([this.assembly.start(), ...started.map((child) => stage.settled(child))]);
  }

  /** Follows an edited config. Sessions take their part of it when their process next starts. */
  configure(settings: Json): Promise<Followed[]> {
    const done = this.#configuring.then(async () => {
      const { stage } = this;
      const before = stage.plan.model?.digest;
      stage.plan = stage.plan.revise(settings);
      stage.changes.fire();
      const model = before === stage.plan.model?.digest ? [] : [await this.#replaceModel()];
      return [...model, ...(await this.assembly.follow())];
    });
    this.#configuring = done.catch(() => {});
    return done;
  }

  /** Keeps the home's record true. Throws once the system can no longer be reached. */
  publish(): void {
    const { bus, children } = this.stage;
    if (bus.closed) throw bus.closed;
    if (!this.#claim.stands())
      throw new LogosError("not_running", `${this.#home.path} was removed.`);
    const router = children.get(systemNodes.router);
    if (router?.failure) {
      throw new LogosError("not_running", `The router has failed: ${router.failure.message}`);
    }
    const url = router?.context.report?.url;
    const processes = children.all().flatMap(({ context }) => context.process ?? []);
    const record = { supervisor: this.self, url, children: processes };
    const text = JSON.stringify(record);
    if (text === this.#published) return;
    try {
      this.#home.publish(record);
      this.#published = text;
      this.#publishedUrl = url;
    } catch (error) {
      // On a full disk, work that needs no new address can go on and report its own errors.
      if (url && url !== this.#publishedUrl) throw error;
    }
  }

  /** Resolves once the session has a harness on the bus. */
  async wake(session: string): Promise<void> {
    const { stage } = this;
    const { children, bus } = stage;
    const id = sessionAddress(session);
    const hasRoom = (): boolean =>
      children.get(id) !== undefined || children.of("harness").length < maxRunningSessions;
    for (;;) {
      while (!hasRoom()) await stage.until(hasRoom);
      const child = children.get(id) ?? stage.start(stage.plan.harness(session));
      await stage.until(() => child.ended || (child.running && !!bus.table.node(id)));
      if (child.failure) throw toError(child.failure);
      if (!child.ended) return;
    }
  }

  /** Stops the sessions, and waits for the calls that they left running in the plugins. */
  async windDown(signal: AbortSignal): Promise<void> {
    const { stage } = this;
    await stage.children.stop("harness");
    await stage.settle([...this.#record.fold.mounts.keys()], stage.longestCallMs(), signal);
  }

  async close(): Promise<void> {
    const { bus, children } = this.stage;
    await bus.close();
    await children.stop("observer");
    await children.stop("router");
    await this.#record.close();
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
    const { failure } = await stage.settled(stage.start(stage.plan.model.plan, name, old?.offer));
    const error = failure && `The model cannot start: ${failure.message}`;
    return { name, did: old ? "swapped" : "mounted", error };
  }
}
