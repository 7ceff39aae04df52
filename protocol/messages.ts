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
  /** What an MCP server said of the tool beyond this, to be passed on to MCP clients. */
  mcp?: JsonObject;
};

export type Need = { name: string; optional?: boolean };

/** A node that the supervisor keeps alive, so that callers can wait for it while it is away. */
export type ExpectedNode = {
  id: string;
  provides: Capability[];
  needs?: Need[];
  stream?: string;
  /** Set once the supervisor has given up on it. */
  failure?: string;
  /** While it is away its names wait for it, and no standby is bound to them. */
  reserved?: boolean;
  /** It may have no process, until a caller asks the supervisor to wake it. */
  onDemand?: boolean;
  /** It is being unmounted. It is released when it is no longer expected. */
  leaving?: boolean;
};

/** One row of the routing table. */
export type NodeRow = {
  id: string;
  role: Role;
  /** Unique to one life of one process. */
  incarnation: string;
  /** A claim on `id` with a higher epoch evicts this one. */
  epoch: number;
  provides: Capability[];
  needs?: Need[];
  /** The unique id of the stream in which the node records its calls. */
  stream?: string;
  /** The supervisor's, in the order in which they are preferred as providers. */
  expects?: ExpectedNode[];
  /** The supervisor's word on which tools, or which `effect:`, need approval. It overrules theirs. */
  approval?: [tool: string, needed: boolean][];
  /** Where it takes direct links. */
  endpoint?: string;
  /** A new router keeps the row for as long as this process lives. */
  pid?: number;
  /** In a cluster, set by the router. `endpoint` and `pid` mean something only on that machine. */
  machine?: string;
};

export type Outcome = { result: Json } | { error: Failure };

type Addressed = { from: string; to: string };

export type Call = Addressed & {
  type: "call";
  id: string;
  name: string;
  args: Json;
  session?: string;
  timeoutMs?: number;
  /** A person has approved this call, or the one that made it. */
  approved?: boolean;
  /** Only this life of the recipient may be given the call. */
  incarnation?: string;
};
export type Reply = Addressed & { type: "reply"; id: string } & Outcome;
export type Progress = Addressed & { type: "progress"; id: string; data: Json };
export type Cancel = Addressed & { type: "cancel"; id: string };
/** The caller has recorded the results of all its calls up to `upTo`, and will not ask again. */
export type Release = Addressed & { type: "release"; caller: string; upTo: number };

/** What one node sends to another. */
export type DirectMessage = Call | Reply | Progress | Cancel | Release;

/** A place in the order of supply events. */
export type RegistryVersion = { generation: number; seq: number };

export type Snapshot = RegistryVersion & {
  type: "snapshot";
  nodes: NodeRow[];
  /** Pairs of a capability and the node that is bound to it. */
  bindings: [string, string][];
  /** The capabilities whose last provider was unmounted. */
  closed?: string[];
  /** Those of the providers that the supervisor last said were leaving. */
  leaving?: string[];
};

export type MembershipEvent =
  | Snapshot
  | (RegistryVersion & { type: "online"; node: NodeRow })
  | (RegistryVersion & { type: "offline"; id: string });

export type Broadcast = { type: "broadcast"; from: string; topic: string; data: Json };

/** Entries of a lossy stream that a full queue let go. With no topic, they were progress. */
export type Dropped = { type: "dropped"; topic?: string; count: number };

export type Hello = {
  type: "hello";
  version: number;
  token: string;
  /** To a router: the last supply event that this node heard. */
  since?: RegistryVersion;
  /** To an endpoint: the life of the node that is expected there. */
  incarnation?: string;
};

export type Message =
  | Hello
  | { type: "welcome"; version: number }
  | { type: "register"; node: NodeRow; bound?: string[] }
  | { type: "registered"; id: string }
  | { type: "denied"; id: string; error: Failure }
  | { type: "subscribe"; topics: string[] }
  /** The node has answered every call that it took, and will take no other. */
  | { type: "goodbye" }
  | { type: "refused"; error: Failure }
  | { type: "skipped"; count: number; error: Failure }
  | Dropped
  | Broadcast
  | DirectMessage
  | MembershipEvent;
