// The supervisor's role on one machine of a cluster, which `runtime/entry/supervisor.ts` starts
// with `joinCluster`. A member owns the machine's lease and router, and runs what the leader
// assigns. On the oldest machine, it also runs the leader as one of its children.
import type { Provider, Request } from "../../protocol/bus/bus.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { Capability, Outcome } from "../../protocol/messages.ts";
import { modelNodeOn, supervisorOf, systemCalls, systemNodes } from "../../protocol/names.ts";
import { Leases } from "../../protocol/nats/leases.ts";
import type { Nats } from "../../protocol/nats/nats.ts";
import { describeNats } from "../../protocol/nats/settings.ts";
import { canSyncAlways } from "../../protocol/nats/versions.ts";
import { assertMigrated } from "../../store/admin/migrate-to-cluster.ts";
import { RecentCommits } from "../../store/jetstream/recent-commits.ts";
import { lastErasure } from "../../store/system/removals.ts";
import type { ChildSpec } from "../children/child-spec.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { Cleaning } from "../children/process-backend.ts";
import { stopProviders } from "../children/startup-order.ts";
import { SupervisorContext } from "../context.ts";
import type { LeaderJoinReply } from "../control-service.ts";
import { type JoinArgs, LocalBackend } from "../local/backend.ts";
import { type HomeLock, lockHome } from "../local/home-lock.ts";
import type { KeepAlive } from "../local/keep-alive.ts";
import { isAlive } from "../os/process-id.ts";
import type { ConfigChange } from "../plugins/assembly.ts";
import type { ClusterSpec } from "../specs.ts";
import { type ProcessRow, plainRow } from "../status/process-row.ts";
import type { RoleDeps, SupervisorRole } from "../supervisor.ts";
import { Assignments } from "./assignments.ts";
import { CommitRestorer } from "./commit-restorer.ts";
import { openDeployment } from "./deployment.ts";
import type { AssignArgs, WatchArgs } from "./leader-protocol.ts";
import { Lease } from "./lease.ts";

const { join, leave, configure, restart, assign, watch, forget } = systemCalls;
const provides: Capability[] = [assign, watch].map((name) => ({ name, effect: "idempotent" }));
const { supervisor: leader, router } = systemNodes;

export async function joinCluster(deps: RoleDeps, cluster: ClusterSpec): Promise<SupervisorRole> {
  const { home } = deps;
  await assertMigrated(home.path);
  const nats = await openDeployment(cluster.settings, { currentSettings: () => home.cluster() });
  const lock = deps.lock ?? lockHome(home);
  const restorer = new CommitRestorer(nats, home.path);
  let member: ClusterMember | undefined;
  const hasRouter = (): boolean => member?.context.bus.connected ?? true;
  const lease = new Lease(nats, await Leases.open(nats), restorer, home, hasRouter);
  try {
    home.writeCluster(cluster.settings);
    await lease.acquired();
  } catch (error) {
    if (!lock.orphans.some(isAlive)) home.removeRecord();
    throw error;
  }
  let firstJoin = true;
  const warningsFor = ({ hold }: JoinArgs): string[] => {
    const starts = firstJoin || hold === "up" || hold === "detached";
    firstJoin = false;
    return [...(starts && cluster.synced ? syncWarnings(nats) : []), ...restorer.takeWarnings()];
  };
  member = new ClusterMember(deps, cluster, lock, lease, warningsFor);
  return member;
}

/** Returns a warning unless NATS is known to sync each write before acknowledging it. */
function syncWarnings({ settings, version }: Nats): string[] {
  const supported = canSyncAlways(version);
  if (supported && settings.syncAlways) return [];
  const found = supported
    ? 'NATS syncs only every two minutes by default. Give every server `sync_interval: always`, and set "syncAlways" in "cluster"'
    : `nats-server ${version} syncs only every two minutes. Use 2.10 or later with \`sync_interval: always\``;
  const accept = 'To accept that a power cut can lose commits, set "durability" to "process".';
  return [`"durability" is "synced", but ${found}. ${accept}`];
}

class ClusterMember implements SupervisorRole, Provider {
  readonly context: SupervisorContext<LocalBackend>;
  readonly keepAlive: KeepAlive;
  readonly #backend: LocalBackend;
  readonly #initialCluster: ClusterSpec;
  readonly #machine: string;
  readonly #lock: HomeLock;
  readonly #lease: Lease;
  readonly #warningsFor: (args: JoinArgs) => string[];
  readonly #assignments: Assignments;
  readonly #stoppedLeaders = new WeakSet<ChildHandle>();
  #caughtUp: Promise<void> | undefined;

  constructor(
    { connect, notify, ...deps }: RoleDeps,
    cluster: ClusterSpec,
    lock: HomeLock,
    lease: Lease,
    warningsFor: (args: JoinArgs) => string[],
  ) {
    this.context = new SupervisorContext(
      { ...deps, bus: connect() },
      (shared) => new LocalBackend(shared, lock, notify),
    );
    this.#backend = this.context.backend;
    this.keepAlive = this.#backend.keepAlive;
    this.#initialCluster = cluster;
    this.#machine = cluster.settings.machine;
    this.#lock = lock;
    this.#lease = lease;
    this.#warningsFor = warningsFor;
    this.#assignments = new Assignments(this.context, () => ({
      rows: this.#rows(),
      leaving: this.context.closing.aborted,
      serving: this.keepAlive.serving,
      settings: this.context.systemSpec.settings.digest,
    }));
    lease.changes.listen(() => this.#handleLeaseChange());
  }

  async start(): Promise<void> {
    const { context } = this;
    const living = this.#lock.orphans.filter(isAlive);
    const wasLeading = living.some(({ tasks }) => tasks.some(({ id }) => id === leader));
    const own = [
      this.#backend.routerSpec(() => this.#lease.id),
      ...(wasLeading ? [this.#leaderSpec()] : []),
    ];
    const assigned = this.#assignments.specsOf(living);
    await this.#backend.open([...own, ...assigned]);
    // Start them all with no await in between. An orphan that connects before it is adopted is told
    // to leave.
    for (const spec of own) context.startChild(spec);
    for (const spec of assigned) this.#assignments.run(spec);
    const epoch = this.#lock.nextGeneration();
    context.trackRegistration(
      context.bus.register(
        { id: supervisorOf(this.#machine), role: "tool", epoch, provides },
        this,
      ),
    );
    this.#handleLeaseChange();
  }

  writeRecord(): void {
    const { owned, failure } = this.#lease;
    const lost = this.context.children.get(leader)?.failure;
    if (failure) throw failure;
    if (lost) throw new LogosError(lost.code, lost.message);
    if (owned) this.#backend.writeRecord();
    else
      this.#backend.writeRecord(
        describeNats(this.#initialCluster.settings),
        this.#lease.blockingError?.message,
      );
  }

  reconcile(): void {
    const { context } = this;
    const child = context.children.get(leader);
    const wanted = child && !child.ended && !this.#stoppedLeaders.has(child);
    // Without a link to the router, the table may be stale. Only a lost lease then stops the
    // leader.
    const known = context.bus.connected || !this.#lease.owned;
    if (this.#isLeader && (!child || child.stopped)) context.startChild(this.#leaderSpec());
    else if (wanted && known && !this.#isLeader) {
      this.#stoppedLeaders.add(child);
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
    await this.context.children.stop("worker");
  }

  stopProviders(): Promise<void> {
    return stopProviders(this.context);
  }

  async close(): Promise<void> {
    await this.#backend.stop();
    await this.#lease.release();
    this.#backend.removeRecord();
  }

  async answer({ name, args }: Request): Promise<Outcome> {
    if (name === watch) return { result: await this.#assignments.watch(args as WatchArgs) };
    if (name === assign) {
      this.#assignments.assign(args as AssignArgs);
      return { result: null };
    }
    if (name === forget) return { result: await this.#cleanHome(args as Cleaning) };
    if (name === leave) return { result: this.#backend.leave(args as JoinArgs) };
    if (name === join) return { result: await this.#join(args as JoinArgs) };
    if (name === configure) return { result: await this.#configure(args) };
    const own = name === restart && this.context.children.get(router);
    if (!own) throw new LogosError("unknown_tool", `A machine's supervisor has no ${name}.`);
    await this.context.restartChild(own);
    return { result: own.row(router) };
  }

  get #cluster(): ClusterSpec {
    return this.context.systemSpec.cluster ?? this.#initialCluster;
  }

  get #isLeader(): boolean {
    const { bus } = this.context;
    const [first] = bus.table.machines();
    return this.#lease.owned && bus.connected && first?.incarnation === this.#lease.id;
  }

  #leaderSpec(): ChildSpec {
    const spec = (): ChildSpec => this.#cluster.leader();
    return { ...spec(), launch: (incarnation, standby) => spec().launch(incarnation, standby) };
  }

  /**
   * Runs the router and the spares only while the lease is owned. `Lease` has already killed
   * whatever was running when it was lost.
   */
  #handleLeaseChange(): void {
    const { children, closing, changes } = this.context;
    const own = children.get(router);
    if (this.#lease.owned && !closing.aborted) {
      own?.send({ type: "resetIntensity" });
      own?.send({ type: "wake" });
      this.#backend.keepSpares();
      this.#caughtUp = this.#catchUpWithErasures();
    } else if (!this.#lease.owned) {
      own?.suspend(0);
      void this.#backend.pool.endSpares();
    }
    changes.fire();
  }

  /** Cleans this home if a session was erased while the machine was away. */
  async #catchUpWithErasures(): Promise<void> {
    const { context } = this;
    try {
      const { id: erasure } = (await lastErasure(context.transcript)) ?? {};
      if (erasure && erasure !== context.home.erasure()) await this.#cleanHome({ erasure });
    } catch (error) {
      context.log(`This home may still hold something of an erased session: ${messageOf(error)}`);
    }
  }

  /** An erasure deletes every copy of a recent commit, since one that was away cannot be told which. */
  async #cleanHome(cleaning: Cleaning): Promise<number> {
    const { home } = this.context;
    const files = await this.#backend.cleanHomes(cleaning);
    if (!cleaning.erasure) return files;
    const recent = new RecentCommits(home.path, this.#initialCluster.settings.name);
    for (const stream of await recent.streams()) await recent.forget(stream);
    home.writeErasure(cleaning.erasure);
    return files;
  }

  async #join(args: JoinArgs): Promise<Json> {
    await this.#caughtUp;
    const { warnings, mismatch } = await this.#compareWithLeader();
    // A command that only reads, such as `ps`, shows no warnings, so it must not consume them.
    const own = args.hold === "none" ? [] : this.#warningsFor(args);
    const joined = this.#backend.join(args, [...warnings, ...(mismatch ? [mismatch] : []), ...own]);
    return { ...joined, serving: joined.serving || this.context.bus.table.machines().length > 1 };
  }

  async #configure(settings: Json): Promise<Json> {
    this.context.reviseSpec(settings);
    this.context.changes.fire();
    if (this.#isLeader) return this.#askLeader(configure, settings);
    // This machine's model node may have failed for want of this very edit.
    const model = modelNodeOn(this.#machine);
    if (this.context.caller.catalog.expected(model)?.failure)
      await this.#askLeader(restart, { name: model }).catch(() => {});
    const { mismatch: error } = await this.#compareWithLeader();
    return error ? ([{ name: leader, did: "swapped", error }] satisfies ConfigChange[]) : [];
  }

  async #compareWithLeader(): Promise<{ warnings: string[]; mismatch: string | false }> {
    const { warnings, digest, machine } = (await this.#askLeader(join, {})) as LeaderJoinReply;
    const mismatch =
      digest !== this.#cluster.digest &&
      `"${machine}" leads, and is running with other plugins, approvals or limits than these. ` +
        "For an edit to apply, make it on every machine, and restart each.";
    return { warnings, mismatch };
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
    const rows = [own, children.get(router)?.row(router) ?? [], this.#backend.rows()].flat();
    return rows.map((row) => ({
      ...row,
      id: `${row.id}:${this.#machine}`,
      machine: this.#machine,
    }));
  }
}
