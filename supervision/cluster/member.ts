import type { Provider, Request } from "../../protocol/bus/bus.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { Capability, Outcome } from "../../protocol/messages.ts";
import { supervisorOf, systemCalls, systemNodes } from "../../protocol/names.ts";
import { Leases } from "../../protocol/nats/leases.ts";
import type { Nats } from "../../protocol/nats/nats.ts";
import { describeNats } from "../../protocol/nats/settings.ts";
import { canSyncAlways } from "../../protocol/nats/versions.ts";
import { expectMoved } from "../../store/admin/migrate-to-cluster.ts";
import type { Child } from "../children/handle.ts";
import type { ChildPlan } from "../children/machine.ts";
import { stopProviders } from "../children/startup-order.ts";
import { Stage } from "../context.ts";
import type { Tidings } from "../control-service.ts";
import { Host, type Visit } from "../local/backend.ts";
import { type Claim, claimHome } from "../local/home-lock.ts";
import type { Holds } from "../local/keep-alive.ts";
import { isAlive } from "../os/process-id.ts";
import type { Followed } from "../plugins/assembly.ts";
import type { ClusterPlan } from "../specs.ts";
import { type ProcessRow, plainRow } from "../status/reporter.ts";
import type { Post, PostParts } from "../supervisor.ts";
import { Assignments } from "./assignments.ts";
import { LossWatch } from "./commit-restorer.ts";
import { openDeployment } from "./deployment.ts";
import type { Orders, Watch } from "./leader-protocol.ts";
import { Lease } from "./lease.ts";

const { join, leave, configure, restart, assign, watch } = systemCalls;
const provides: Capability[] = [assign, watch].map((name) => ({ name, effect: "idempotent" }));
const { supervisor: leader, router } = systemNodes;

export async function joinCluster(parts: PostParts, cluster: ClusterPlan): Promise<Post> {
  const { home } = parts;
  await expectMoved(home.path);
  const nats = await openDeployment(cluster.settings, { renewed: () => home.cluster() });
  const claim = claimHome(home);
  const losses = new LossWatch(nats, home.path);
  const lease = new Lease(nats, await Leases.open(nats), losses, home);
  try {
    home.noteCluster(cluster.settings);
    await lease.taken();
  } catch (error) {
    if (!claim.survivors.some(isAlive)) home.withdraw();
    throw error;
  }
  let untold = true;
  const warningsFor = ({ hold }: Visit): string[] => {
    const starts = untold || hold === "up" || hold === "detached";
    untold = false;
    return [...(starts && cluster.synced ? syncWarnings(nats) : []), ...losses.takeWarnings()];
  };
  return new Member(parts, cluster, claim, lease, warningsFor);
}

/** Empty if NATS is known to sync each write before it acknowledges it. */
function syncWarnings({ settings, version }: Nats): string[] {
  const able = canSyncAlways(version);
  if (able && settings.syncAlways) return [];
  const found = able
    ? 'NATS syncs only every two minutes by default. Give every server `sync_interval: always`, and set "syncAlways" in "cluster"'
    : `nats-server ${version} syncs only every two minutes. Use 2.10 or later with \`sync_interval: always\``;
  const accept = 'To accept that a power cut can lose commits, set "durability" to "process".';
  return [`"durability" is "synced", but ${found}. ${accept}`];
}

/** The supervisor of one machine in a cluster. It runs what the leader assigns, and may run the leader. */
class Member implements Post, Provider {
  readonly stage: Stage<Host>;
  readonly holds: Holds;
  readonly #host: Host;
  readonly #first: ClusterPlan;
  readonly #machine: string;
  readonly #claim: Claim;
  readonly #lease: Lease;
  readonly #warningsFor: (visit: Visit) => string[];
  readonly #assignments: Assignments;
  readonly #deposed = new WeakSet<Child>();

  constructor(
    { connect, tell, ...parts }: PostParts,
    cluster: ClusterPlan,
    claim: Claim,
    lease: Lease,
    warningsFor: (visit: Visit) => string[],
  ) {
    this.stage = new Stage({ ...parts, bus: connect() }, (own) => new Host(own, claim, tell));
    this.#host = this.stage.ground;
    this.holds = this.#host.holds;
    this.#first = cluster;
    this.#machine = cluster.settings.machine;
    this.#claim = claim;
    this.#lease = lease;
    this.#warningsFor = warningsFor;
    this.#assignments = new Assignments(this.stage, () => ({
      rows: this.#rows(),
      leaving: this.stage.closing.aborted,
      serving: this.holds.serving,
    }));
    lease.hasRouter = () => this.stage.bus.connected;
    lease.changes.listen(() => this.#followLease());
  }

  async start(): Promise<void> {
    const { stage } = this;
    const living = this.#claim.survivors.filter(isAlive);
    const led = living.some(({ tasks }) => tasks.some(({ id }) => id === leader));
    const own = [
      this.#host.routerPlan(() => this.#lease.life),
      ...(led ? [this.#leaderPlan()] : []),
    ];
    const assigned = this.#assignments.plansOf(living);
    await this.#host.open([...own, ...assigned]);
    // With no wait between them, because a survivor that calls and is not known is told to leave.
    for (const plan of own) stage.start(plan);
    for (const plan of assigned) this.#assignments.run(plan);
    const epoch = this.#claim.nextGeneration();
    stage.announce(
      stage.bus.register({ id: supervisorOf(this.#machine), role: "tool", epoch, provides }, this),
    );
    this.#followLease();
  }

  publish(): void {
    const { held, failure } = this.#lease;
    const lost = this.stage.children.get(leader)?.failure;
    if (failure) throw failure;
    if (lost) throw new LogosError(lost.code, lost.message);
    if (held) this.#host.publish();
    else this.#host.publish(describeNats(this.#first.settings), this.#lease.obstacle?.message);
  }

  review(): void {
    const { stage } = this;
    const child = stage.children.get(leader);
    const wanted = child && !child.ended && !this.#deposed.has(child);
    // Without a link the table may be stale, and the lease decides.
    const known = stage.bus.connected || !this.#lease.held;
    if (this.#leads && (!child || child.stopped)) stage.start(this.#leaderPlan());
    else if (wanted && known && !this.#leads) {
      this.#deposed.add(child);
      child.stop(0);
    }
    this.holds.review();
  }

  windDown(signal: AbortSignal): Promise<void> {
    const { stage } = this;
    const plugins = stage.children.of("plugin").map(({ context }) => context.plan.id);
    return stage.settle(plugins, stage.longestCallMs(), signal);
  }

  async stopSessions(): Promise<void> {
    await this.stage.children.stop("supervisor");
    await this.stage.children.stop("harness");
  }

  stopProviders(): Promise<void> {
    return stopProviders(this.stage);
  }

  async close(): Promise<void> {
    await this.#host.stop();
    await this.#lease.release();
    this.#host.withdraw();
  }

  async answer({ name, args }: Request): Promise<Outcome> {
    if (name === watch) return { result: await this.#assignments.watch(args as Watch) };
    if (name === assign) {
      this.#assignments.assign(args as Orders);
      return { result: null };
    }
    if (name === leave) return { result: this.#host.leave(args as Visit) };
    if (name === join) return { result: await this.#join(args as Visit) };
    if (name === configure) return { result: await this.#configure(args) };
    const own = name === restart && this.stage.children.get(router);
    if (!own) throw new LogosError("unknown_tool", `A machine's supervisor has no ${name}.`);
    await this.stage.bounce(own);
    return { result: own.row(router) };
  }

  get #cluster(): ClusterPlan {
    return this.stage.plan.cluster ?? this.#first;
  }

  get #leads(): boolean {
    const { bus } = this.stage;
    const [first] = bus.table.machines();
    return this.#lease.held && bus.connected && first?.incarnation === this.#lease.life;
  }

  #leaderPlan(): ChildPlan {
    const plan = (): ChildPlan => this.#cluster.leader();
    return { ...plan(), launch: (life, held) => plan().launch(life, held) };
  }

  /** Whatever ran when the lease was lost has been killed already. */
  #followLease(): void {
    const { children, closing, changes } = this.stage;
    const own = children.get(router);
    if (this.#lease.held && !closing.aborted) {
      own?.send({ type: "pardon" });
      own?.send({ type: "wake" });
      this.#host.keepSpares();
    } else if (!this.#lease.held) {
      own?.suspend(0);
      void this.#host.pool.endSpares();
    }
    changes.fire();
  }

  async #join(visit: Visit): Promise<Json> {
    const { warnings, misfit } = await this.#hearLeader();
    // A command that only looks, such as `ps`, shows no warnings, so it must not use them up.
    const own = visit.hold === "none" ? [] : this.#warningsFor(visit);
    const joined = this.#host.join(visit, [...warnings, ...(misfit ? [misfit] : []), ...own]);
    return { ...joined, serving: joined.serving || this.stage.bus.table.machines().length > 1 };
  }

  async #configure(settings: Json): Promise<Json> {
    const { stage } = this;
    stage.plan = stage.plan.revise(settings);
    this.#host.keepSpares();
    if (this.#leads) return this.#askLeader(configure, settings);
    const { misfit: error } = await this.#hearLeader();
    return error ? ([{ name: leader, did: "swapped", error }] satisfies Followed[]) : [];
  }

  async #hearLeader(): Promise<{ warnings: string[]; misfit: string | false }> {
    const { warnings, digest, machine } = (await this.#askLeader(join, {})) as Tidings;
    const misfit =
      digest !== this.#cluster.digest &&
      `"${machine}" leads, and is running with other plugins, approvals or limits than these. ` +
        "For an edit to apply, make it on every machine, and restart each.";
    return { warnings, misfit };
  }

  #askLeader(call: string, args: Json): Promise<Json> {
    const { caller, closing: signal } = this.stage;
    return caller.ask(leader, call, args, { signal, awaited: true }).catch((error) => {
      signal.throwIfAborted();
      throw error;
    });
  }

  #rows(): ProcessRow[] {
    const { children, closing } = this.stage;
    const own = plainRow(
      leader,
      "supervisor",
      closing.aborted ? "stopping" : "active",
      process.pid,
    );
    const rows = [own, children.get(router)?.row(router) ?? [], this.#host.rows()].flat();
    return rows.map((row) => ({
      ...row,
      id: `${row.id}:${this.#machine}`,
      machine: this.#machine,
    }));
  }
}
