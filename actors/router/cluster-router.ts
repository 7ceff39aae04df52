// The router of one machine in a cluster, which `routerMachine` runs in place of a plain
// `RouterCore`. Every change to the routing table is proposed to the membership stream and applied
// only when it comes back, so all machines apply the same changes in the same order. Messages for
// nodes on other machines go through `MachineChannels` to those machines' routers.

import { setTimeout as sleep } from "node:timers/promises";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { linkLost } from "../../protocol/bus/rpc-channel.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { NodeRow, RegistryVersion, Snapshot } from "../../protocol/messages.ts";
import { machineRowId } from "../../protocol/names.ts";
import { Leases } from "../../protocol/nats/leases.ts";
import { MachineChannels } from "../../protocol/nats/machine-channels.ts";
import { type BatchSender, MembershipStream } from "../../protocol/nats/membership-stream.ts";
import type { Nats } from "../../protocol/nats/nats.ts";
import { SessionTopics } from "../../protocol/nats/session-topics.ts";
import { Frame } from "../../protocol/wire/frame.ts";
import { evicted, RouterCore } from "./core.ts";
import type { MembershipOptions } from "./membership.ts";
import { Peer } from "./peer.ts";
import { remoteLink } from "./peer-link.ts";

/** An item of the membership stream. The stored key `life` holds the id of a machine's lease. */
type Change =
  /** A router has started. `after` is the last generation that its machine knew of. */
  | { type: "open"; life: string; after?: number }
  /** A message between machines was lost. */
  | { type: "reset" }
  | { type: "online"; node: NodeRow }
  | { type: "offline"; id: string; incarnation: string }
  /** A machine's lease has run out, or was given up. */
  | { type: "gone"; machine: string; life: string };

type Checkpoint = { table: Snapshot; routers: [string, BatchSender][] };

interface ClusterRouterDeps extends Pick<MembershipOptions, "isAlive"> {
  nats: Nats;
  leaseId: string;
  /** The last generation that this machine knows of. */
  generation: number;
  /** Ends the process, because this router can no longer keep the table correct. */
  fail(error: unknown): void;
}

const leasePollMs = 500;

export class ClusterRouter extends RouterCore {
  readonly #deps: ClusterRouterDeps;
  readonly #machine: string;
  readonly #routerId = uniqueId();
  readonly #stream: MembershipStream<Change, Checkpoint>;
  readonly #channels: MachineChannels;
  readonly #sessionTopics: SessionTopics;
  /** The sender of the last batch that was applied, for each machine. */
  #routers = new Map<string, BatchSender>();
  readonly #remotePeers = new Map<string, Peer>();
  /** The peers whose registrations are on their way through the stream, in order. */
  readonly #claimants: Peer[] = [];
  readonly #changes = new ChangeSignal();
  /** The machines that have an observer, as of one version of the table. */
  #observing: (RegistryVersion & { machines: string[] }) | undefined;
  #opened = false;

  constructor(deps: ClusterRouterDeps, onChange: () => void) {
    // Only one machine can tell whether a process is alive, so liveness must not decide a claim.
    super({ generation: 0, isAlive: () => true }, onChange);
    const { nats } = deps;
    const { table } = this.membership;
    this.#deps = deps;
    this.#machine = nats.settings.machine;
    this.#stream = new MembershipStream<Change, Checkpoint>(
      nats,
      { machine: this.#machine, router: this.#routerId },
      {
        apply: (sender, changes) => this.#apply(sender, changes),
        save: () => ({ table: table.snapshot(), routers: [...this.#routers] }),
        load: (checkpoint) => {
          table.apply(checkpoint.table);
          this.#routers = new Map(checkpoint.routers);
          this.#channels.deliverDeferred();
        },
      },
    );
    this.#channels = new MachineChannels(nats, {
      table,
      receive: (machine, frame) => this.#receive(machine, frame),
      onLoss: () => this.#stream.propose({ type: "reset" }),
      machinesOwingReplies: () => this.#machinesOwingReplies(),
    });
    this.#sessionTopics = new SessionTopics(nats, (frame) => {
      const { message } = frame;
      // An observer's machine has been sent the same broadcast on its channel.
      if (message.type === "broadcast" && !this.#observingMachines().has(this.#machine))
        super.publish(message.topic, frame);
    });
  }

  override async join(): Promise<void> {
    const { nats, leaseId, generation, fail } = this.#deps;
    const leases = await Leases.open(nats);
    const holder = await nats.retry(() => leases.holderOf(this.#machine));
    if (holder?.leaseId !== leaseId)
      throw new LogosError("fenced", "This machine has lost its lease.");
    this.#stream.propose({ type: "open", life: leaseId, after: generation });
    this.#stream.run().catch(fail);
    await this.#changes.until(() => this.#opened);
    void this.#watchNextLease(leases);
  }

  /** Does nothing, because the generation was opened through the stream in `join`. */
  override open(): void {}

  override hasDied({ pid }: NodeRow): boolean {
    return pid !== undefined && !this.#deps.isAlive(pid);
  }

  override removeRow({ id, incarnation }: NodeRow): void {
    this.membership.absent.delete(id);
    this.#stream.propose({ type: "offline", id, incarnation });
  }

  protected override claim(peer: Peer, node: NodeRow): void {
    const current = this.membership.table.node(node.id);
    if (current?.machine === this.#machine && this.hasDied(current)) this.removeRow(current);
    // Stop reading until the claim is decided. The peer's next messages are sent under the id that
    // it is claiming.
    if (!peer.row) peer.link.pause();
    this.#claimants.push(peer);
    this.#stream.propose({ type: "online", node: { ...node, machine: this.#machine } });
  }

  protected override peerOf(id: string): Peer | undefined {
    const known = this.nodes.get(id) ?? this.#remotePeers.get(id);
    const row = known ? undefined : this.membership.table.node(id);
    if (!row?.machine || row.machine === this.#machine) return known;
    const peer = Object.assign(new Peer(remoteLink(this.#channels, row.machine)), { row });
    this.#remotePeers.set(id, peer);
    return peer;
  }

  protected override publish(topic: string, frame: Frame): void {
    super.publish(topic, frame);
    if (this.#channels.congested) {
      this.#sendToOtherMachines(new Frame({ type: "dropped", topic, count: 1 }));
    } else if (SessionTopics.carries(topic, frame)) this.#announce(topic, frame);
    else this.#sendToOtherMachines(frame);
  }

  protected override countTopic(topic: string, change: 1 | -1): void {
    this.#sessionTopics.count(topic, change);
  }

  /** An observer is sent each announcement on its channel, which lets it learn of any that is lost. */
  #announce(topic: string, frame: Frame): void {
    const observing = this.#observingMachines();
    observing.delete(this.#machine);
    for (const machine of observing) this.#channels.send(machine, frame.bytes("msgpack"));
    const otherCount = this.membership.table.machines().length - 1;
    if (otherCount > observing.size) this.#sessionTopics.publish(topic, frame);
  }

  #observingMachines(): Set<string> {
    const { table } = this.membership;
    if (this.#observing?.generation !== table.generation || this.#observing.seq !== table.seq) {
      const observers = table.nodes().filter(({ role }) => role === "observer");
      this.#observing = {
        ...table.version,
        machines: observers.flatMap(({ machine }) => machine ?? []),
      };
    }
    return new Set(this.#observing.machines);
  }

  protected override publishDropped(topic: string, count: number): void {
    super.publishDropped(topic, count);
    this.#sendToOtherMachines(new Frame({ type: "dropped", topic, count }));
  }

  #sendToOtherMachines(frame: Frame): void {
    for (const { machine } of this.membership.table.machines())
      if (machine !== this.#machine) this.#channels.send(machine, frame.bytes("msgpack"));
  }

  #receive(machine: string, frame: Frame): void {
    const { message } = frame;
    const { table } = this.membership;
    if (message.type === "broadcast") super.publish(message.topic, frame);
    if (message.type === "dropped") super.publishDropped(message.topic ?? "", message.count);
    // Drop the message if either node has moved since. The membership event for that move fails the
    // call.
    if (!("to" in message) || table.node(message.to)?.machine !== this.#machine) return;
    const sender = table.node(message.from)?.machine === machine && this.peerOf(message.from);
    if (sender) this.route(sender, frame);
  }

  #machinesOwingReplies(): Set<string> {
    const owing = [...this.#remotePeers.values()].filter(({ pendingCount }) => pendingCount > 0);
    return new Set(owing.flatMap(({ row }) => row?.machine ?? []));
  }

  /**
   * Polls the lease of the next machine in the ring, because NATS sends no event when a key
   * expires.
   */
  async #watchNextLease(leases: Leases): Promise<void> {
    for (;;) {
      await sleep(leasePollMs);
      const machines = this.membership.table.machines();
      const ownIndex = machines.findIndex(({ machine }) => machine === this.#machine);
      const others = [...machines.slice(ownIndex + 1), ...machines.slice(0, ownIndex)];
      for (const { machine, incarnation: leaseId } of others) {
        // Assume that an unreadable lease is still owned. If NATS stays unreadable, this machine
        // loses its own lease.
        const holder = await leases.holderOf(machine).catch(() => ({ leaseId }));
        if (holder?.leaseId === leaseId) break;
        this.#stream.propose({ type: "gone", machine, life: leaseId });
      }
    }
  }

  #apply(sender: BatchSender, changes: Change[]): void {
    const last = this.#routers.get(sender.machine);
    const opens = changes[0]?.type === "open";
    if (last?.router === sender.router ? sender.nth <= last.nth : !opens) return;
    this.#routers.set(sender.machine, sender);
    for (const change of changes) this.#applyChange(change, sender);
    if (this.#opened && this.#routers.get(this.#machine)?.router !== this.#routerId)
      this.#deps.fail(new LogosError("fenced", "The cluster has given this machine up."));
    this.#channels.deliverDeferred();
    this.#changes.fire();
    this.onChange();
  }

  #applyChange(change: Change, { machine, router }: BatchSender): void {
    const { table } = this.membership;
    const isOwn = router === this.#routerId;
    switch (change.type) {
      case "open":
        // If NATS has lost changes, a client may know of a later generation than the table's. The
        // client's requests wait until the table reaches that generation, so generations must never
        // go back.
        table.generation = Math.max(table.generation, change.after ?? 0);
        this.#open(machine, change.life, isOwn);
        break;
      case "reset":
        this.#newGeneration();
        break;
      case "online":
        this.#online(change.node, isOwn ? this.#claimants.shift() : undefined);
        break;
      case "offline":
        if (table.node(change.id)?.incarnation !== change.incarnation) break;
        // Close any connection that the node has made since, so that it registers again.
        void this.nodes.get(change.id)?.link.close();
        this.#remove(change.id);
        break;
      case "gone":
        if (table.node(machineRowId(change.machine))?.incarnation !== change.life) break;
        this.#removeMachine(change.machine);
        this.#routers.delete(change.machine);
    }
  }

  #open(machine: string, leaseId: string, isOwn: boolean): void {
    const { membership } = this;
    const id = machineRowId(machine);
    if (membership.table.node(id)?.incarnation !== leaseId) {
      this.#removeMachine(machine);
      membership.add(
        { id, role: "observer", incarnation: leaseId, epoch: 0, provides: [], machine },
        [],
      );
    }
    this.#newGeneration();
    if (!isOwn) return;
    this.#opened = true;
    for (const row of membership.table.nodes())
      if (row.machine === machine && row.id !== id) membership.absent.add(row.id);
  }

  #newGeneration(): void {
    this.membership.table.generation += 1;
    this.membership.open();
    this.#channels.reset();
    for (const id of [...this.#remotePeers.keys()]) this.#dropRemotePeer(id);
  }

  #online(node: NodeRow, claimant: Peer | undefined): void {
    const { id } = node;
    const error = this.membership.denialFor(node);
    const current = this.membership.table.node(id);
    if (
      !error &&
      current &&
      (current.incarnation !== node.incarnation || current.machine !== node.machine)
    ) {
      this.nodes.get(id)?.link.refuse(evicted(id));
      this.#remove(id);
    }
    if (error) claimant?.send({ type: "denied", id, error });
    else if (claimant && this.peers.has(claimant)) this.admit(claimant, node, []);
    else {
      this.membership.add(node, []);
      if (claimant) this.removeRow(node);
    }
    claimant?.link.resume();
  }

  /** Removes the machine's own row last, so that the next leader finds its nodes already gone. */
  #removeMachine(machine: string): void {
    const rows = this.membership.table.nodes().filter((row) => row.machine === machine);
    for (const { id } of rows.reverse()) this.#remove(id);
  }

  #remove(id: string): void {
    const localPeer = this.nodes.get(id);
    const wasHere = this.membership.table.node(id)?.machine === this.#machine;
    this.membership.remove(id);
    if (localPeer) this.drop(localPeer, { keepRow: true });
    this.#dropRemotePeer(id);
    if (wasHere) for (const peer of this.#remotePeers.values()) peer.forgetCaller(id);
  }

  #dropRemotePeer(id: string): void {
    const peer = this.#remotePeers.get(id);
    if (!peer) return;
    this.#remotePeers.delete(id);
    peer.backpressure.clear();
    this.failPendingCalls(peer, id, linkLost(id));
  }
}
