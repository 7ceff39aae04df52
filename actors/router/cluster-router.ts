import { setTimeout as sleep } from "node:timers/promises";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import { linkLost } from "../../protocol/bus/rpc-channel.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { NodeRow, Snapshot } from "../../protocol/messages.ts";
import { machineRowId } from "../../protocol/names.ts";
import { Leases } from "../../protocol/nats/leases.ts";
import { MachineChannels } from "../../protocol/nats/machine-channels.ts";
import { type BatchSender, MembershipStream } from "../../protocol/nats/membership-stream.ts";
import type { Nats } from "../../protocol/nats/nats.ts";
import { Frame } from "../../protocol/wire/frame.ts";
import { evicted, RouterCore } from "./core.ts";
import type { MembershipOptions } from "./membership.ts";
import { Peer } from "./peer.ts";
import { remoteLink } from "./peer-link.ts";

type Change =
  /** A router has started. `life` is that of its lease, and `after` its machine's last generation. */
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
  /** The last that this machine has heard of. */
  generation: number;
  /** It can no longer keep the table true, and its process must end. */
  fail(error: unknown): void;
}

const rollCallMs = 500;

/**
 * A machine's router in a cluster. It changes the table only as the supply stream says, so every
 * machine decides alike, and it reaches the nodes of other machines through their routers.
 */
export class ClusterRouter extends RouterCore {
  readonly #parts: ClusterRouterDeps;
  readonly #machine: string;
  readonly #self = uniqueId();
  readonly #stream: MembershipStream<Change, Checkpoint>;
  readonly #lanes: MachineChannels;
  /** The last batch that was taken from each machine. */
  #routers = new Map<string, BatchSender>();
  readonly #farPeers = new Map<string, Peer>();
  /** Those whose claims are on their way through the stream, in order. */
  readonly #claimants: Peer[] = [];
  readonly #changes = new ChangeSignal();
  #opened = false;

  constructor(parts: ClusterRouterDeps, onChange: () => void) {
    // Whether a process lives is known on one machine only, so it can decide no claim.
    super({ generation: 0, isAlive: () => true }, onChange);
    const { nats } = parts;
    const { table } = this.membership;
    this.#parts = parts;
    this.#machine = nats.settings.machine;
    this.#stream = new MembershipStream<Change, Checkpoint>(
      nats,
      { machine: this.#machine, router: this.#self },
      {
        apply: (sender, changes) => this.#apply(sender, changes),
        save: () => ({ table: table.snapshot(), routers: [...this.#routers] }),
        load: (checkpoint) => {
          table.apply(checkpoint.table);
          this.#routers = new Map(checkpoint.routers);
          this.#lanes.deliverDeferred();
        },
      },
    );
    this.#lanes = new MachineChannels(nats, {
      table,
      hear: (machine, frame) => this.#hear(machine, frame),
      lost: () => this.#stream.propose({ type: "reset" }),
      awaited: () => this.#debtors(),
    });
  }

  override async join(): Promise<void> {
    const { nats, leaseId, generation, fail } = this.#parts;
    const leases = await Leases.open(nats);
    const holder = await nats.retry(() => leases.holderOf(this.#machine));
    if (holder?.leaseId !== leaseId)
      throw new LogosError("fenced", "This machine has lost its lease.");
    this.#stream.propose({ type: "open", life: leaseId, after: generation });
    this.#stream.run().catch(fail);
    await this.#changes.until(() => this.#opened);
    void this.#watchNeighbour(leases);
  }

  /** Its generation has opened already, in the stream. */
  override open(): void {}

  override hasDied({ pid }: NodeRow): boolean {
    return pid !== undefined && !this.#parts.isAlive(pid);
  }

  override removeRow({ id, incarnation }: NodeRow): void {
    this.membership.absent.delete(id);
    this.#stream.propose({ type: "offline", id, incarnation });
  }

  protected override claim(peer: Peer, node: NodeRow): void {
    const held = this.membership.table.node(node.id);
    if (held?.machine === this.#machine && this.hasDied(held)) this.removeRow(held);
    // What it sends next is sent as this node, which it has yet to become.
    if (!peer.row) peer.link.pause();
    this.#claimants.push(peer);
    this.#stream.propose({ type: "online", node: { ...node, machine: this.#machine } });
  }

  protected override peerOf(id: string): Peer | undefined {
    const known = this.nodes.get(id) ?? this.#farPeers.get(id);
    const row = known ? undefined : this.membership.table.node(id);
    if (!row?.machine || row.machine === this.#machine) return known;
    const peer = Object.assign(new Peer(remoteLink(this.#lanes, row.machine)), { row });
    this.#farPeers.set(id, peer);
    return peer;
  }

  protected override publish(topic: string, frame: Frame): void {
    super.publish(topic, frame);
    const dropped = (): Frame => new Frame({ type: "dropped", topic, count: 1 });
    this.#tellOthers(this.#lanes.crowded ? dropped() : frame);
  }

  protected override publishDropped(topic: string, count: number): void {
    super.publishDropped(topic, count);
    this.#tellOthers(new Frame({ type: "dropped", topic, count }));
  }

  #tellOthers(frame: Frame): void {
    for (const { machine } of this.membership.table.machines())
      if (machine !== this.#machine) this.#lanes.send(machine, frame.bytes("msgpack"));
  }

  #hear(machine: string, frame: Frame): void {
    const { message } = frame;
    const { table } = this.membership;
    if (message.type === "broadcast") super.publish(message.topic, frame);
    if (message.type === "dropped") super.publishDropped(message.topic ?? "", message.count);
    // If either has moved since, the supply event that says so ends the call.
    if (!("to" in message) || table.node(message.to)?.machine !== this.#machine) return;
    const sender = table.node(message.from)?.machine === machine && this.peerOf(message.from);
    if (sender) this.route(sender, frame);
  }

  #debtors(): Set<string> {
    const owing = [...this.#farPeers.values()].filter(({ pendingCount }) => pendingCount > 0);
    return new Set(owing.flatMap(({ row }) => row?.machine ?? []));
  }

  /** A key that expires makes no sound, so each machine looks at the lease of the next. */
  async #watchNeighbour(leases: Leases): Promise<void> {
    for (;;) {
      await sleep(rollCallMs);
      const machines = this.membership.table.machines();
      const own = machines.findIndex(({ machine }) => machine === this.#machine);
      const others = [...machines.slice(own + 1), ...machines.slice(0, own)];
      for (const { machine, incarnation: life } of others) {
        // A lease that cannot be read may still be held. If that lasts, this machine loses its own.
        const holder = await leases.holderOf(machine).catch(() => ({ leaseId: life }));
        if (holder?.leaseId === life) break;
        this.#stream.propose({ type: "gone", machine, life });
      }
    }
  }

  #apply(sender: BatchSender, changes: Change[]): void {
    const last = this.#routers.get(sender.machine);
    const opens = changes[0]?.type === "open";
    if (last?.router === sender.router ? sender.nth <= last.nth : !opens) return;
    this.#routers.set(sender.machine, sender);
    for (const change of changes) this.#take(change, sender);
    if (this.#opened && this.#routers.get(this.#machine)?.router !== this.#self)
      this.#parts.fail(new LogosError("fenced", "The cluster has given this machine up."));
    this.#lanes.deliverDeferred();
    this.#changes.fire();
    this.onChange();
  }

  #take(change: Change, { machine, router }: BatchSender): void {
    const { table } = this.membership;
    const own = router === this.#self;
    switch (change.type) {
      case "open":
        // If NATS has lost changes, a client may know of a later generation than the table's. Its
        // requests wait until the table has reached that, so generations must never go back.
        table.generation = Math.max(table.generation, change.after ?? 0);
        this.#open(machine, change.life, own);
        break;
      case "reset":
        this.#newGeneration();
        break;
      case "online":
        this.#online(change.node, own ? this.#claimants.shift() : undefined);
        break;
      case "offline":
        if (table.node(change.id)?.incarnation !== change.incarnation) break;
        // A node that has dialled again since is made to dial once more.
        void this.nodes.get(change.id)?.link.close();
        this.#remove(change.id);
        break;
      case "gone":
        if (table.node(machineRowId(change.machine))?.incarnation !== change.life) break;
        this.#removeMachine(change.machine);
        this.#routers.delete(change.machine);
    }
  }

  #open(machine: string, life: string, own: boolean): void {
    const { membership } = this;
    const id = machineRowId(machine);
    if (membership.table.node(id)?.incarnation !== life) {
      this.#removeMachine(machine);
      membership.add(
        { id, role: "observer", incarnation: life, epoch: 0, provides: [], machine },
        [],
      );
    }
    this.#newGeneration();
    if (!own) return;
    this.#opened = true;
    for (const row of membership.table.nodes())
      if (row.machine === machine && row.id !== id) membership.absent.add(row.id);
  }

  #newGeneration(): void {
    this.membership.table.generation += 1;
    this.membership.open();
    this.#lanes.reset();
    for (const id of [...this.#farPeers.keys()]) this.#forget(id);
  }

  #online(node: NodeRow, claimant: Peer | undefined): void {
    const { id } = node;
    const error = this.membership.denialFor(node);
    const held = this.membership.table.node(id);
    if (
      !error &&
      held &&
      (held.incarnation !== node.incarnation || held.machine !== node.machine)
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

  /** Its own row goes last, so that whoever leads next finds the others gone. */
  #removeMachine(machine: string): void {
    const rows = this.membership.table.nodes().filter((row) => row.machine === machine);
    for (const { id } of rows.reverse()) this.#remove(id);
  }

  #remove(id: string): void {
    const near = this.nodes.get(id);
    const wasHere = this.membership.table.node(id)?.machine === this.#machine;
    this.membership.remove(id);
    if (near) this.drop(near, { keepRow: true });
    this.#forget(id);
    if (wasHere) for (const peer of this.#farPeers.values()) peer.forgetCaller(id);
  }

  #forget(id: string): void {
    const peer = this.#farPeers.get(id);
    if (!peer) return;
    this.#farPeers.delete(id);
    peer.backpressure.clear();
    this.failPendingCalls(peer, id, linkLost(id));
  }
}
