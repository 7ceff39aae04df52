/** How one machine reaches its cluster. Paths are absolute, and variables are filled in. */
export interface ClusterSettings {
  nats: string[];
  /**
   * The deployment's name, which is part of the name of each of its subjects, streams and buckets.
   */
  name: string;
  machine: string;
  leaseMs: number;
  /** How long a witness waits for a heartbeat. With none, the machine takes no witness. */
  silenceMs?: number | undefined;
  replicas?: number | undefined;
  /**
   * The user's promise that every server has `sync_interval: always`, which a client cannot see.
   */
  syncAlways?: boolean | undefined;
  user?: string | undefined;
  password?: string | undefined;
  token?: string | undefined;
  creds?: string | undefined;
  tls?:
    | { ca?: string | undefined; cert?: string | undefined; key?: string | undefined }
    | undefined;
}

/** Returns the servers' URLs without any credentials. */
export function serversOf({ nats }: ClusterSettings): string[] {
  return nats.map((url) => url.replace(/\/\/.*@/, "//"));
}

export function describeNats(settings: ClusterSettings): string {
  return `NATS at ${serversOf(settings).join(", ")}`;
}
