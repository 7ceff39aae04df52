import { Leases } from "../../protocol/nats/leases.ts";
import { Nats } from "../../protocol/nats/nats.ts";
import type { ClusterSettings } from "../../protocol/nats/settings.ts";
import { SupplyStream } from "../../protocol/nats/supply-stream.ts";
import { JetStreamTranscript } from "../../store/jetstream.ts";

/** Connects, and makes whatever the deployment lacks. */
export async function openDeployment(settings: ClusterSettings): Promise<Nats> {
  const nats = await Nats.connect(settings);
  await nats.prepare(Leases, SupplyStream, JetStreamTranscript);
  return nats;
}

/** Deletes all that it has stored, for good. */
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
