// What an erasure reports. The public API exposes these types, so this file imports nothing.

export type ErasureReport = {
  /** The ids of the sessions that were erased, sub-agents included. */
  erased: string[];
  /** The places that may still hold something of those sessions. */
  unreached: Unreached[];
};

export type Unreached = {
  kind:
    | "fork"
    | "shared-state"
    | "owner-state"
    | "anchor"
    | "set-aside"
    | "cluster"
    | "backups"
    | "traces"
    | "outside";
  /** The fork's id, the plugin's name, or the folder's path. */
  name?: string;
  message: string;
};
