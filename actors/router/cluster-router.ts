import { setTimeout as sleep } from "node:timers/promises";
import { Pulse } from "../../protocol/async/change-signal.ts";
import { lostTouch } from "../../protocol/bus/rpc-channel.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { NodeRow, Snapshot } from "../../protocol/messages.ts";
import { machineRow } from "../../protocol/names.ts";
import { Leases } from "../../protocol/nats/leases.ts";
import { Lanes } from "../../protocol/nats/machine-channels.ts";
import { type Sender, SupplyStream } from "../../protocol/nats/membership-stream.ts";
import type { Nats } from "../../protocol/nats/nats.ts";
import { Frame } from "../../protocol/wire/frame.ts";
import { evicted, Switchboard } from "./core.ts";
import type { Origin } from "./membership.ts";
import { Peer } from "./peer.ts";
import { farWay } from "./remote-link.ts";

type Change =
  /** A router has started. `life` is that of its lease, and `after` its machine's last generation. */
  | { type: "open"; life: string; after?: number }
  /** A message between machines was lost. */
  | { type: "reset" }
  | { type: "online"; node: NodeRow }
  | { type: "offline"; id: string; incarnation: string }
  /** A machine's lease has run out, or was given up. */
  | { type: "gone"; machine: string; life: string };

type Checkpoint = { table: Snapshot; routers: [string, Sender][] };

interface GatewayParts extends Pick<Origin, "lives"> {
  nats: Nats;
  life: string;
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
export class Gateway extends Switchboard {
  readonly #parts: GatewayParts;
  readonly #machine: string;
  readonly #self = uniqueId();
  readonly #stream: SupplyStream<Change, Checkpoint>;
  readonly #lanes: Lanes;
  /** The last batch that was taken from each machine. */
  #routers = new Map<string, Sender>();
  readonly #farPeers = new Map<string, Peer>();
  /** Those whose claims are on their way through the stream, in order. */
  readonly #claimants: Peer[] = [];
  readonly #changes = new Pulse();
  #opened = false;

  constructor(parts: GatewayParts, onChange: () => void) {
    // Whether a process lives is known on one machine only, so it can decide no claim.
    super({ generation: 0, lives: () => true }, onChange);
    const { nats } = parts;
    const { table } = this.supply;
    this.#parts = parts;
    this.#machine = nats.settings.machine;
    this.#stream = new SupplyStream<Change, Checkpoint>(
      nats,
      { machine: this.#machine, router: this.#self },
      {
        apply: (sender, changes) => this.#apply(sender, changes),
        save: () => ({ table: table.snapshot(), routers: [...this.#routers] }),
        load: (checkpoint) => {
          table.apply(checkpoint.table);
          this.#routers = new Map(checkpoint.routers);
          this.#lanes.catchUp();
        },
      },
    );
    this.#lanes = new Lanes(nats, {
      table,
      hear: (machine, frame) => this.#hear(machine, frame),
      lost: () => this.#stream.propose({ type: "reset" }),
      awaited: () => this.#debtors(),
    });
  }

  override async join(): Promise<void> {
    const { nats, life, generation, fail } = this.#parts;
    const leases = await Leases.open(nats);
    const holder = await nats.persist(() => leases.holderOf(this.#machine));
    if (holder?.life !== life) throw new LogosError("fenced", "This machine has lost its lease.");
    this.#stream.propose({ type: "open", life, after: generation });
    this.#stream.run().catch(fail);
    await this.#changes.until(() => this.#opened);
    void this.#watchNeighbour(leases);
  }

  /** Its generation has opened already, in the stream. */
  override open(): void {}

  override hasDied({ pid }: NodeRow): boolean {
    return pid !== undefined && !this.#parts.lives(pid);
  }

  override dismiss({ id, incarnation }: NodeRow): void {
    this.supply.absent.delete(id);
    this.#stream.propose({ type: "offline", id, incarnation });
  }

  protected override claim(peer: Peer, node: NodeRow): void {
    const held = this.supply.table.node(node.id);
    if (held?.machine === this.#machine && this.hasDied(held)) this.dismiss(held);
    // What it sends next is sent as this node, which it has yet to become.
    if (!peer.row) peer.link.pause();
    this.#claimants.push(peer);
    this.#stream.propose({ type: "online", node: { ...node, machine: this.#machine } });
  }

  protected override peerOf(id: string): Peer | undefined {
    const known = this.nodes.get(id) ?? this.#farPeers.get(id);
    const row = known ? undefined : this.supply.table.node(id);
    if (!row?.machine || row.machine === this.#machine) return known;
    const peer = Object.assign(new Peer(farWay(this.#lanes, row.machine)), { row });
    this.#farPeers.set(id, peer);
    return peer;
  }

  protected override spread(topic: string, frame: Frame): void {
    super.spread(topic, frame);
    const dropped = (): Frame => new Frame({ type: "dropped", topic, count: 1 });
    this.#tellOthers(this.#lanes.crowded ? dropped() : frame);
  }

  protected override spreadLoss(topic: string, count: number): void {
    super.spreadLoss(topic, count);
    this.#tellOthers(new Frame({ type: "dropped", topic, count }));
  }

  #tellOthers(frame: Frame): void {
    for (const { machine } of this.supply.table.machines())
      if (machine !== this.#machine) this.#lanes.send(machine, frame.bytes("msgpack"));
  }

  #hear(machine: string, frame: Frame): void {
    const { message } = frame;
    const { table } = this.supply;
    if (message.type === "broadcast") super.spread(message.topic, frame);
    if (message.type === "dropped") super.spreadLoss(message.topic ?? "", message.count);
    // If either has moved since, the supply event that says so ends the call.
    if (!("to" in message) || table.node(message.to)?.machine !== this.#machine) return;
    const sender = table.node(message.from)?.machine === machine && this.peerOf(message.from);
    if (sender) this.route(sender, frame);
  }

  #debtors(): Set<string> {
    const owing = [...this.#farPeers.values()].filter(({ debts }) => debts > 0);
    return new Set(owing.flatMap(({ row }) => row?.machine ?? []));
  }

  /** A key that expires makes no sound, so each machine looks at the lease of the next. */
  async #watchNeighbour(leases: Leases): Promise<void> {
    for (;;) {
      await sleep(rollCallMs);
      const machines = this.supply.table.machines();
      const own = machines.findIndex(({ machine }) => machine === this.#machine);
      const others = [...machines.slice(own + 1), ...machines.slice(0, own)];
      for (const { machine, incarnation: life } of others) {
        // A lease that cannot be read may still be held. If that lasts, this machine loses its own.
        const holder = await leases.holderOf(machine).catch(() => ({ life }));
        if (holder?.life === life) break;
        this.#stream.propose({ type: "gone", machine, life });
      }
    }
  }

  #apply(sender: Sender, changes: Change[]): void {
    const last = this.#routers.get(sender.machine);
    const opens = changes[0]?.type === "open";
    if (last?.router === sender.router ? sender.nth <= last.nth : !opens) return;
    this.#routers.set(sender.machine, sender);
    for (const change of changes) this.#take(change, sender);
    if (this.#opened && this.#routers.get(this.#machine)?.router !== this.#self)
      this.#parts.fail(new LogosError("fenced", "The cluster has given this machine up."));
    this.#lanes.catchUp();
    this.#changes.fire();
    this.onChange();
  }

  #take(change: Change, { machine, router }: Sender): void {
    const { table } = this.supply;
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
        if (table.node(machineRow(change.machine))?.incarnation !== change.life) break;
        this.#removeMachine(change.machine);
        this.#routers.delete(change.machine);
    }
  }

  #open(machine: string, life: string, own: boolean): void {
    const { supply } = this;
    const id = machineRow(machine);
    if (supply.table.node(id)?.incarnation !== life) {
      this.#removeMachine(machine);
      supply.add({ id, role: "observer", incarnation: life, epoch: 0, provides: [], machine }, []);
    }
    this.#newGeneration();
    if (!own) return;
    this.#opened = true;
    for (const row of supply.table.nodes())
      if (row.machine === machine && row.id !== id) supply.absent.add(row.id);
  }

  #newGeneration(): void {
    this.supply.table.generation += 1;
    this.supply.open();
    this.#lanes.reset();
    for (const id of [...this.#farPeers.keys()]) this.#forget(id);
  }

  #online(node: NodeRow, claimant: Peer | undefined): void {
    const { id } = node;
    const error = this.supply.objection(node);
    const held = this.supply.table.node(id);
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
      this.supply.add(node, []);
      if (claimant) this.dismiss(node);
    }
    claimant?.link.resume();
  }

  /** Its own row goes last, so that whoever leads next finds the others gone. */
  #removeMachine(machine: string): void {
    const rows = this.supply.table.nodes().filter((row) => row.machine === machine);
    for (const { id } of rows.reverse()) this.#remove(id);
  }

  #remove(id: string): void {
    const near = this.nodes.get(id);
    const wasHere = this.supply.table.node(id)?.machine === this.#machine;
    this.supply.remove(id);
    if (near) this.drop(near, { keepRow: true });
    this.#forget(id);
    if (wasHere) for (const peer of this.#farPeers.values()) peer.forgive(id);
  }

  #forget(id: string): void {
    const peer = this.#farPeers.get(id);
    if (!peer) return;
    this.#farPeers.delete(id);
    peer.waiting.clear();
    this.failDebts(peer, id, lostTouch(id));
  }
}
