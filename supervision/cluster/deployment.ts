// Creates, probes and removes a deployment, which is everything that one cluster stores on NATS.
// Supervisors open it when they join, and drills remove theirs when they end.
import type { DialOptions } from "../../protocol/nats/dial.ts";
import { Leases } from "../../protocol/nats/leases.ts";
import { MembershipStream } from "../../protocol/nats/membership-stream.ts";
import { isFull, Nats } from "../../protocol/nats/nats.ts";
import type { ClusterSettings } from "../../protocol/nats/settings.ts";
import { JetStreamTranscript } from "../../store/jetstream/transcript.ts";

export const deploymentParts = [Leases, MembershipStream, JetStreamTranscript];

/** Connects to NATS, and creates any stream or bucket that the deployment lacks. */
export async function openDeployment(
  settings: ClusterSettings,
  options?: DialOptions,
): Promise<Nats> {
  const nats = await Nats.connect(settings, options);
  await nats.prepare(...deploymentParts);
  return nats;
}

export async function isStoreFull(settings: ClusterSettings): Promise<boolean> {
  const nats = await openDeployment(settings);
  try {
    await nats.retry(async () => (await Leases.open(nats)).assertRoom());
    return false;
  } catch (error) {
    if (isFull(error)) return true;
    throw error;
  } finally {
    await nats.close();
  }
}

/** Permanently deletes everything that the deployment has stored. */
export async function removeDeployment(settings: ClusterSettings): Promise<void> {
  const nats = await Nats.connect(settings);
  try {
    const own = new RegExp(`^(KV_)?${nats.nameOf("[a-z]+")}$`);
    const names: string[] = [];
    for await (const name of nats.manager.streams.names()) if (own.test(name)) names.push(name);
    for (const name of names) await nats.manager.streams.delete(name);
  } finally {
    await nats.close();
  }
}
