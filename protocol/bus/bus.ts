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

export type Registration = Omit<NodeRow, "incarnation" | "pid" | "endpoint" | "machine">;
/** `from` is set on a request that has arrived. */
export type Request = Omit<Call, "type" | "from" | "to"> & { from?: string };
export type OnProgress = (data: Json) => void;
export type Subscriber = (heard: Broadcast | Dropped) => void;

/** What a node does with the calls that reach it. */
export interface Provider {
  /** A rejection becomes the call's error. The same id may arrive again, and must not rerun. */
  answer(request: Request, report: OnProgress): Promise<Outcome>;
  cancel?(id: string): void;
  release?(caller: string, upTo: number): void;
}

/** One node's handle on the bus. It outlives any one connection. */
export interface Bus {
  /** As last heard, so it may be stale while the bus is not `connected`. */
  readonly table: Registry;
  readonly connected: boolean;
  /** Why the handle closed for good, once it has. */
  readonly closed: LogosError | undefined;
  /** Fires when any of the three above changes, or the answer of `reaches` does. */
  readonly changes: ChangeSignal;

  /** Claims an id, or updates this node's row. Resolves once the row is in the table. */
  register(node: Registration, provider?: Provider): Promise<void>;
  /** Whether a call to that node could be sent now, which it may be while not `connected`. */
  canReach(id: string): boolean;
  /**
   * One attempt at a call. It never waits for a provider: it ends with `no_recipient` if the call
   * reached nobody, and with `link_lost` if the reply can no longer come.
   */
  call(to: string, request: Request, onProgress?: OnProgress): Promise<Outcome>;
  cancel(to: string, id: string): void;
  release(to: string, caller: string, upTo: number): void;
  /** Broadcasts may be lost, so they carry hints and never the only copy of anything. */
  publish(topic: string, data: Json): void;
  /** Returns the function that unsubscribes. */
  subscribe(topic: string, subscriber: Subscriber): () => void;
  /** Gives the supply events since `after`. A snapshot stands in for any that are no longer kept. */
  follow(after: RegistryVersion, follower: (event: MembershipEvent) => void): void;
  close(): Promise<void>;
}
