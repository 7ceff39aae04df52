// The types of every message on the bus. docs/reference/protocol.md specifies them, wire/validate.ts checks
// them, and the Python and Go clients implement them too.
import type { Failure } from "./errors.ts";
import type { Json, JsonObject } from "./json.ts";

export const protocolVersion = 1;

export const effects = ["read", "state", "reversible", "idempotent", "outward"] as const;
/** What a tool does to the world, which decides what happens when it dies during a call. */
export type Effect = (typeof effects)[number];

export const roles = ["harness", "tool", "observer"] as const;
type Role = (typeof roles)[number];

export type Capability = {
  name: string;
  effect: Effect;
  description?: string;
  /** JSON Schema for the arguments. */
  input?: JsonObject;
  timeoutMs?: number;
  /** A call runs only if it is `approved`. */
  approval?: boolean;
  /** Whether a call needs approval depends on its arguments, and the node's `logos:approval` says. */
  approvalDepends?: boolean;
  /** How long a call may wait for approval before it is denied, in milliseconds. */
  approvalTimeoutMs?: number;
  /** Set if the provider can find out whether an interrupted call took place. It first waits this long. */
  reconcileAfterMs?: number;
  /** The tool stays in a model's list beside a tool search. */
  listed?: boolean;
  /** The rest of an MCP server's description of the tool, to be passed on to MCP clients. */
  mcp?: JsonObject;
};

export type Need = { name: string; optional?: boolean };

/** A node that the supervisor keeps alive, so that callers can wait for it while it is away. */
export type ExpectedNode = {
  id: string;
  provides: Capability[];
  needs?: Need[];
  stream?: string;
  /** Why the supervisor has given up on the node, once it has. */
  failure?: string;
  /** While the node is away, calls to its names wait for it, and no standby is bound to them. */
  reserved?: boolean;
  /** The node may have no process until a caller asks the supervisor to wake it. */
  onDemand?: boolean;
  /** The node is being unmounted. Its capabilities close when it is no longer expected. */
  leaving?: boolean;
};

/** One row of the routing table. */
export type NodeRow = {
  id: string;
  role: Role;
  /** Identifies one run of the node's process, between restarts. */
  incarnation: string;
  /** A claim on `id` with a higher epoch evicts this one. */
  epoch: number;
  provides: Capability[];
  needs?: Need[];
  /** The unique id of the stream in which the node records its calls. */
  stream?: string;
  /**
   * In the supervisor's row only: the nodes that it keeps alive, in order of preference as
   * providers.
   */
  expects?: ExpectedNode[];
  /**
   * In the supervisor's row only: which tools, or which `effect:`, need approval. This overrides a
   * capability's own `approval`.
   */
  approval?: [tool: string, needed: boolean][];
  /** The address at which the node accepts direct links. */
  endpoint?: string;
  /** The name of a local socket that takes the same links as `endpoint`, and is cheaper. */
  socket?: string;
  /** A new router keeps the row for as long as this process lives. */
  pid?: number;
  /**
   * The node's machine in a cluster, set by the router. `endpoint` and `pid` are valid only on that
   * machine.
   */
  machine?: string;
};

export type Outcome = { result: Json } | { error: Failure };

type Addressed = { from: string; to: string };

/** Whom a call is made for. The caller reads this from the session's transcript, so no model can set it. */
export type CallIdentity = { owner?: string; agent?: string; metadata?: JsonObject };

export type Call = Addressed &
  CallIdentity & {
    type: "call";
    id: string;
    name: string;
    args: Json;
    session?: string;
    timeoutMs?: number;
    /** A person has approved this call, or the one that made it. */
    approved?: boolean;
    /** Only this incarnation of the recipient may receive the call. */
    incarnation?: string;
  };
export type Reply = Addressed & { type: "reply"; id: string } & Outcome;
export type Progress = Addressed & { type: "progress"; id: string; data: Json };
export type Cancel = Addressed & { type: "cancel"; id: string };
/** The caller has recorded the results of all its calls up to `upTo`, and will not ask again. */
export type Release = Addressed & { type: "release"; caller: string; upTo: number };

/** What one node sends to another. */
export type DirectMessage = Call | Reply | Progress | Cancel | Release;

/** A position in the order of membership events. `seq` restarts with each router's `generation`. */
export type RegistryVersion = { generation: number; seq: number };

export type Snapshot = RegistryVersion & {
  type: "snapshot";
  nodes: NodeRow[];
  /** Pairs of a capability and the node that is bound to it. */
  bindings: [string, string][];
  /** The capabilities whose last provider was unmounted. */
  closed?: string[];
  /** The capabilities of the providers that the supervisor last marked as `leaving`. */
  leaving?: string[];
};

export type MembershipEvent =
  | Snapshot
  | (RegistryVersion & { type: "online"; node: NodeRow })
  | (RegistryVersion & { type: "offline"; id: string });

export const maxTopics = 16_384;
/** With no `change`, `topics` replaces the connection's list. */
export type Subscribe = { type: "subscribe"; topics: string[]; change?: "add" | "remove" };

export type Broadcast = { type: "broadcast"; from: string; topic: string; data: Json };

/** Counts the broadcasts that a full queue dropped. With no topic, it counts progress reports. */
export type Dropped = { type: "dropped"; topic?: string; count: number };

export type Hello = {
  type: "hello";
  version: number;
  token: string;
  /** Sent to a router: the version of the last membership event that this node received. */
  since?: RegistryVersion;
  /** Sent to an endpoint: the incarnation of the node that is expected there. */
  incarnation?: string;
};

export type Message =
  | Hello
  | { type: "welcome"; version: number }
  | { type: "register"; node: NodeRow; bound?: string[] }
  | { type: "registered"; id: string }
  | { type: "denied"; id: string; error: Failure }
  | Subscribe
  /** The node has answered every call that it accepted, and will accept no more. */
  | { type: "goodbye" }
  | { type: "refused"; error: Failure }
  | { type: "skipped"; count: number; error: Failure }
  | Dropped
  | Broadcast
  | DirectMessage
  | MembershipEvent;
