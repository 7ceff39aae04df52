import { messageOf } from "../../protocol/errors.ts";
import type { Broadcast, Dropped } from "../../protocol/messages.ts";
import { systemNodes, systemTopics } from "../../protocol/names.ts";
import type { ChildNotification } from "../../supervision/children/machine.ts";
import { renewCredentials } from "../../supervision/cluster/credentials.ts";
import type { KeepAliveMode } from "../../supervision/local/keep-alive.ts";
import { Client } from "../client/client.ts";
import type { Settings } from "../config/schema.ts";
import { settingsDigest } from "../specs/child.ts";
import { printErr } from "./output.ts";
import { type CommonOptions, homeOf, printNotices, settingsOf } from "./project.ts";

const joining = "· joining the cluster; if a machine of this name was lost, its lease must run out";

/** Joins the project's system, or starts it, for as long as `work` takes. */
export async function withClient<T>(
  options: CommonOptions & { watch?: boolean; changesAssembly?: boolean },
  hold: KeepAliveMode,
  work: (client: Client, settings?: () => Settings) => Promise<T>,
): Promise<T> {
  const settings = await settingsOf(options);
  const home = homeOf(options);
  const cluster = home.cluster() && settings?.().cluster;
  if (cluster) {
    await renewCredentials(home, cluster).catch((error) =>
      printErr(`warning: This machine keeps its earlier credentials. ${messageOf(error)}`),
    );
  }
  const isJoining = (): boolean => {
    const { url, cutOff } = home.liveRecord() ?? {};
    return !url && !cutOff;
  };
  const late = setTimeout(() => home.cluster() && isJoining() && printErr(joining), 4000);
  const client = await Client.open({ home, hold, settings }).finally(() => clearTimeout(late));
  try {
    printNotices(options);
    const { digest, warnings } = client.joined;
    if (settings && !options.watch && digest !== settingsDigest(settings())) {
      const advice = "Run `logos down` to use this one. `logos up --watch` follows edits.";
      printErr(`warning: Logos is running with an earlier config. ${advice}`);
    }
    // They would be about the assembly as it was. The command's own outcome says how it is.
    for (const warning of options.changesAssembly ? [] : warnings) printErr(`warning: ${warning}`);
    for (const topic of Object.values(systemTopics)) client.bus.subscribe(topic, tellNews);
    // The supervisor's word of a router's death has no router to travel by.
    const { bus } = client;
    let [{ generation }, linked] = [bus.table, true];
    bus.changes.listen(() => {
      // In a cluster, another machine's router begins a generation too.
      if (!linked && bus.table.generation !== generation)
        printErr("· the router has been restarted");
      [{ generation }, linked] = [bus.table, bus.connected];
    });
    client.onNewSupervisor = () => printErr("· the supervisor has been restarted");
    return await work(client, settings);
  } finally {
    const slow = setTimeout(
      () => printErr("· waiting for running calls and processes to end"),
      1500,
    );
    await client.close();
    clearTimeout(slow);
  }
}

function tellNews(heard: Broadcast | Dropped): void {
  if (heard.type === "dropped" || heard.from.split(":")[0] !== systemNodes.supervisor) return;
  const news = heard.data as ChildNotification;
  if ("death" in news)
    printErr(`· ${news.id} ${news.death}, and ${news.final ? "has failed" : "is being restarted"}`);
  else for (const line of news.output.trimEnd().split("\n")) printErr(`[${news.id}] ${line}`);
}
