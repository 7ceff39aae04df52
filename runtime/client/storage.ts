import type { ClusterSettings } from "../../protocol/nats/settings.ts";
import { JetStreamTranscript } from "../../store/jetstream/transcript.ts";
import type { Durability } from "../../store/sqlite/connection/handle.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import { Home } from "../../supervision/local/home.ts";

export interface Storage {
  home: string;
  cluster: ClusterSettings | undefined;
  durability?: Durability;
  /** Whether the transcript is opened by a part of a running system, and not for one command. */
  readsOften?: boolean;
}

/** Opens a transcript for a client, which must close it. Calls fail if NATS does not answer. */
export function openTranscript({ home, cluster, durability, readsOften }: Storage): Transcript {
  return cluster
    ? clusterTranscript(home, cluster, false)
    : new SqliteTranscript(home, durability, { readsOften });
}

let shared: Transcript | undefined;

/**
 * Opens a transcript for a child. The tasks in a process share one NATS connection, which waits for
 * NATS for as long as the lease lasts.
 */
export function childTranscript(storage: Storage): Transcript {
  if (!storage.cluster) return openTranscript({ ...storage, readsOften: true });
  shared ??= clusterTranscript(storage.home, storage.cluster, true);
  return shared;
}

function clusterTranscript(
  home: string,
  cluster: ClusterSettings,
  waitForever: boolean,
): Transcript {
  return new JetStreamTranscript(cluster, {
    home,
    waitForever,
    currentSettings: () => new Home(home).cluster(),
  });
}
