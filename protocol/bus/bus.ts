import type { ChangeSignal } from "../async/change-signal.ts";
import type { LogosError } from "../errors.ts";
import type { Json } from "../json.ts";
import type {
  Broadcast,
  Call,
  Dropped,
  MembershipEvent,
  NodeRow,
  Outcome,
  RegistryVersion,
} from "../messages.ts";
import type { Registry } from "../routing/registry.ts";

export type Registration = Omit<NodeRow, "incarnation" | "pid" | "endpoint" | "socket" | "machine">;
/**
 * A call without its envelope. `from` is set only on a request that has arrived at its provider.
 */
export type Request = Omit<Call, "type" | "from" | "to"> & { from?: string };
export type OnProgress = (data: Json) => void;
export type Subscriber = (message: Broadcast | Dropped) => void;

/** What a node does with the calls that reach it. */
export interface Provider {
  /**
   * Runs a call. A rejection becomes the call's error. The same id may arrive again, and must not
   * run twice.
   */
  answer(request: Request, report: OnProgress): Promise<Outcome>;
  cancel?(id: string): void;
  release?(caller: string, upTo: number): void;
}

/** One node's handle on the bus, which outlives any one connection. */
export interface Bus {
  /** The routing table as last received, which may be stale while the bus is not `connected`. */
  readonly table: Registry;
  readonly connected: boolean;
  /** In a cluster, the machine that this node is on, once it has registered. */
  readonly machine: string | undefined;
  /** Why the handle closed for good, once it has. */
  readonly closed: LogosError | undefined;
  /** Fires when `table`, `connected`, `closed` or the answer of `canReach` changes. */
  readonly changes: ChangeSignal;

  /** Claims an id, or updates this node's row. Resolves once the row is in the table. */
  register(node: Registration, provider?: Provider): Promise<void>;
  /**
   * Whether a call to that node could be sent now. A direct link allows that even while not
   * `connected`.
   */
  canReach(id: string): boolean;
  /**
   * Makes one attempt at a call, and never waits for a provider to appear. The attempt ends with
   * `no_recipient` if the call reached nobody, and with `link_lost` if the reply can no longer
   * come. `Caller` adds the waiting and the retries.
   */
  call(to: string, request: Request, onProgress?: OnProgress): Promise<Outcome>;
  cancel(to: string, id: string): void;
  release(to: string, caller: string, upTo: number): void;
  /** Broadcasts may be lost, so they carry hints and never the only copy of anything. */
  publish(topic: string, data: Json): void;
  /** Returns the function that unsubscribes. */
  subscribe(topic: string, subscriber: Subscriber): () => void;
  /**
   * Passes `follower` every membership event since `after`. A snapshot replaces any that the router
   * no longer keeps.
   */
  follow(after: RegistryVersion, follower: (event: MembershipEvent) => void): void;
  close(): Promise<void>;
}
