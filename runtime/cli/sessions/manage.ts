import { forkSession } from "../../../store/session/fork.ts";
import { removeSession } from "../../../store/session/remove.ts";
import { assertSessionListed, ClientSession, newSessionId } from "../../client/session.ts";
import { positionOf } from "../flags.ts";
import { counted, print, printErr, printJson } from "../output.ts";
import { type CommonOptions, clusterOf, homeOf, transcriptOf } from "../project.ts";
import { withClient } from "../with-client.ts";

export async function fork(
  id: string,
  options: CommonOptions & { at?: string; as?: string },
): Promise<void> {
  const { as: to = newSessionId() } = options;
  const wanted = positionOf("--at", options.at, id);
  const at = await forkSession(await transcriptOf(options), { from: id, to, at: wanted });
  printErr(`Forked "${id}" at ${at}. Go on with: logos run --session ${to}`);
  if (options.json) printJson({ session: to, from: id, at });
  else print(to);
}

export async function remove(
  id: string,
  options: CommonOptions & { force?: boolean },
): Promise<void> {
  const force = options.force === true;
  await assertSessionListed(await transcriptOf(options), id);
  const removed = (await mayBeRunning(options))
    ? await withClient(options, "run", (client) => new ClientSession(client, id).remove(force))
    : await removeSession(await transcriptOf(options), id, force);
  if (options.json) return printJson({ removed });
  const subAgents = removed.length > 1 ? `, and ${counted(removed.length - 1, "sub-agent")}` : "";
  printErr(`Removed "${id}"${subAgents}. What it did was not undone.`);
}

/** In a cluster, any machine may be running a session, unless a full store has stopped them all. */
async function mayBeRunning(options: CommonOptions): Promise<boolean> {
  const cluster = await clusterOf(options);
  if (!cluster) return homeOf(options).liveRecord() !== undefined;
  const { isStoreFull } = await import("../../../supervision/cluster/deployment.ts");
  return !(await isStoreFull(cluster));
}
