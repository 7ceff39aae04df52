import { type ClusterSettings, serversOf } from "../../protocol/nats/settings.ts";
import { addSecretFiles } from "../../store/home/secret-files.ts";
import type { Home } from "../local/home.ts";

/**
 * Gives a running machine the credentials in `settings`, which its processes use at their next
 * login. Throws if NATS refuses them, so that a mistake cannot replace credentials that work.
 */
export async function renewCredentials(home: Home, settings: ClusterSettings): Promise<void> {
  const running = home.liveRecord() && home.cluster();
  if (!running || serversOf(running).join() !== serversOf(settings).join()) return;
  const { nats, user, password, token, creds } = settings;
  const renewed = { ...running, nats, user, password, token, creds };
  if (JSON.stringify(renewed) === JSON.stringify(running)) return;
  if (creds) addSecretFiles(home.path, [creds]);
  // Load the NATS client only now, because nearly every command returns above with nothing to
  // renew.
  const { Nats } = await import("../../protocol/nats/nats.ts");
  await (await Nats.connect(renewed)).close();
  home.writeCluster(renewed);
}
