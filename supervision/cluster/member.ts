import type { Provider, Request } from "../../protocol/bus/bus.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { Capability, Outcome } from "../../protocol/messages.ts";
import { supervisorOf, systemCalls, systemNodes } from "../../protocol/names.ts";
import { Leases } from "../../protocol/nats/leases.ts";
import type { Nats } from "../../protocol/nats/nats.ts";
import { describeNats } from "../../protocol/nats/settings.ts";
import { canSyncAlways } from "../../protocol/nats/versions.ts";
import { assertMigrated } from "../../store/admin/migrate-to-cluster.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { ChildSpec } from "../children/machine.ts";
import { stopProviders } from "../children/startup-order.ts";
import { SupervisorContext } from "../context.ts";
import type { LeaderJoinReply } from "../control-service.ts";
import { type JoinArgs, LocalBackend } from "../local/backend.ts";
import { type HomeLock, lockHome } from "../local/home-lock.ts";
import type { KeepAlive } from "../local/keep-alive.ts";
import { isAlive } from "../os/process-id.ts";
import type { ConfigChange } from "../plugins/assembly.ts";
import type { ClusterSpec } from "../specs.ts";
import { type ProcessRow, plainRow } from "../status/reporter.ts";
import type { RoleDeps, SupervisorRole } from "../supervisor.ts";
import { Assignments } from "./assignments.ts";
import { CommitRestorer } from "./commit-restorer.ts";
import { openDeployment } from "./deployment.ts";
import type { AssignArgs, WatchArgs } from "./leader-protocol.ts";
import { Lease } from "./lease.ts";

const { join, leave, configure, restart, assign, watch } = systemCalls;
const provides: Capability[] = [assign, watch].map((name) => ({ name, effect: "idempotent" }));
const { supervisor: leader, router } = systemNodes;

export async function joinCluster(parts: RoleDeps, cluster: ClusterSpec): Promise<SupervisorRole> {
  const { home } = parts;
  await assertMigrated(home.path);
  const nats = await openDeployment(cluster.settings, { currentSettings: () => home.cluster() });
  const claim = lockHome(home);
  const losses = new CommitRestorer(nats, home.path);
  const lease = new Lease(nats, await Leases.open(nats), losses, home);
  try {
    home.writeCluster(cluster.settings);
    await lease.acquired();
  } catch (error) {
    if (!claim.orphans.some(isAlive)) home.removeRecord();
    throw error;
  }
  let untold = true;
  const warningsFor = ({ hold }: JoinArgs): string[] => {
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
class Member implements SupervisorRole, Provider {
  readonly context: SupervisorContext<LocalBackend>;
  readonly keepAlive: KeepAlive;
  readonly #host: LocalBackend;
  readonly #first: ClusterSpec;
  readonly #machine: string;
  readonly #claim: HomeLock;
  readonly #lease: Lease;
  readonly #warningsFor: (visit: JoinArgs) => string[];
  readonly #assignments: Assignments;
  readonly #deposed = new WeakSet<ChildHandle>();

  constructor(
    { connect, notify, ...parts }: RoleDeps,
    cluster: ClusterSpec,
    claim: HomeLock,
    lease: Lease,
    warningsFor: (visit: JoinArgs) => string[],
  ) {
    this.context = new SupervisorContext(
      { ...parts, bus: connect() },
      (own) => new LocalBackend(own, claim, notify),
    );
    this.#host = this.context.backend;
    this.keepAlive = this.#host.keepAlive;
    this.#first = cluster;
    this.#machine = cluster.settings.machine;
    this.#claim = claim;
    this.#lease = lease;
    this.#warningsFor = warningsFor;
    this.#assignments = new Assignments(this.context, () => ({
      rows: this.#rows(),
      leaving: this.context.closing.aborted,
      serving: this.keepAlive.serving,
    }));
    lease.hasRouter = () => this.context.bus.connected;
    lease.changes.listen(() => this.#followLease());
  }

  async start(): Promise<void> {
    const { context } = this;
    const living = this.#claim.orphans.filter(isAlive);
    const led = living.some(({ tasks }) => tasks.some(({ id }) => id === leader));
    const own = [this.#host.routerSpec(() => this.#lease.id), ...(led ? [this.#leaderPlan()] : [])];
    const assigned = this.#assignments.specsOf(living);
    await this.#host.open([...own, ...assigned]);
    // With no wait between them, because a survivor that calls and is not known is told to leave.
    for (const plan of own) context.startChild(plan);
    for (const plan of assigned) this.#assignments.run(plan);
    const epoch = this.#claim.nextGeneration();
    context.announce(
      context.bus.register(
        { id: supervisorOf(this.#machine), role: "tool", epoch, provides },
        this,
      ),
    );
    this.#followLease();
  }

  writeRecord(): void {
    const { owned, failure } = this.#lease;
    const lost = this.context.children.get(leader)?.failure;
    if (failure) throw failure;
    if (lost) throw new LogosError(lost.code, lost.message);
    if (owned) this.#host.writeRecord();
    else
      this.#host.writeRecord(
        describeNats(this.#first.settings),
        this.#lease.blockingError?.message,
      );
  }

  reconcile(): void {
    const { context } = this;
    const child = context.children.get(leader);
    const wanted = child && !child.ended && !this.#deposed.has(child);
    // Without a link the table may be stale, and the lease decides.
    const known = context.bus.connected || !this.#lease.owned;
    if (this.#leads && (!child || child.stopped)) context.startChild(this.#leaderPlan());
    else if (wanted && known && !this.#leads) {
      this.#deposed.add(child);
      child.stop(0);
    }
    this.keepAlive.review();
  }

  windDown(signal: AbortSignal): Promise<void> {
    const { context } = this;
    const plugins = context.children.of("plugin").map(({ context }) => context.spec.id);
    return context.waitForCalls(plugins, context.longestCallMs(), signal);
  }

  async stopSessions(): Promise<void> {
    await this.context.children.stop("supervisor");
    await this.context.children.stop("harness");
  }

  stopProviders(): Promise<void> {
    return stopProviders(this.context);
  }

  async close(): Promise<void> {
    await this.#host.stop();
    await this.#lease.release();
    this.#host.removeRecord();
  }

  async answer({ name, args }: Request): Promise<Outcome> {
    if (name === watch) return { result: await this.#assignments.watch(args as WatchArgs) };
    if (name === assign) {
      this.#assignments.assign(args as AssignArgs);
      return { result: null };
    }
    if (name === leave) return { result: this.#host.leave(args as JoinArgs) };
    if (name === join) return { result: await this.#join(args as JoinArgs) };
    if (name === configure) return { result: await this.#configure(args) };
    const own = name === restart && this.context.children.get(router);
    if (!own) throw new LogosError("unknown_tool", `A machine's supervisor has no ${name}.`);
    await this.context.restartChild(own);
    return { result: own.row(router) };
  }

  get #cluster(): ClusterSpec {
    return this.context.plan.cluster ?? this.#first;
  }

  get #leads(): boolean {
    const { bus } = this.context;
    const [first] = bus.table.machines();
    return this.#lease.owned && bus.connected && first?.incarnation === this.#lease.id;
  }

  #leaderPlan(): ChildSpec {
    const plan = (): ChildSpec => this.#cluster.leader();
    return { ...plan(), launch: (life, held) => plan().launch(life, held) };
  }

  /** Whatever ran when the lease was lost has been killed already. */
  #followLease(): void {
    const { children, closing, changes } = this.context;
    const own = children.get(router);
    if (this.#lease.owned && !closing.aborted) {
      own?.send({ type: "pardon" });
      own?.send({ type: "wake" });
      this.#host.keepSpares();
    } else if (!this.#lease.owned) {
      own?.suspend(0);
      void this.#host.pool.endSpares();
    }
    changes.fire();
  }

  async #join(visit: JoinArgs): Promise<Json> {
    const { warnings, misfit } = await this.#hearLeader();
    // A command that only looks, such as `ps`, shows no warnings, so it must not use them up.
    const own = visit.hold === "none" ? [] : this.#warningsFor(visit);
    const joined = this.#host.join(visit, [...warnings, ...(misfit ? [misfit] : []), ...own]);
    return { ...joined, serving: joined.serving || this.context.bus.table.machines().length > 1 };
  }

  async #configure(settings: Json): Promise<Json> {
    const { context } = this;
    context.plan = context.plan.revise(settings);
    this.#host.keepSpares();
    if (this.#leads) return this.#askLeader(configure, settings);
    const { misfit: error } = await this.#hearLeader();
    return error ? ([{ name: leader, did: "swapped", error }] satisfies ConfigChange[]) : [];
  }

  async #hearLeader(): Promise<{ warnings: string[]; misfit: string | false }> {
    const { warnings, digest, machine } = (await this.#askLeader(join, {})) as LeaderJoinReply;
    const misfit =
      digest !== this.#cluster.digest &&
      `"${machine}" leads, and is running with other plugins, approvals or limits than these. ` +
        "For an edit to apply, make it on every machine, and restart each.";
    return { warnings, misfit };
  }

  #askLeader(call: string, args: Json): Promise<Json> {
    const { caller, closing: signal } = this.context;
    return caller.ask(leader, call, args, { signal, awaited: true }).catch((error) => {
      signal.throwIfAborted();
      throw error;
    });
  }

  #rows(): ProcessRow[] {
    const { children, closing } = this.context;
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
