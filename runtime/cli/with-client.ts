// Opens a command's `Client` on the project's system, and starts that system if it is not running.
// While the command works, `withClient` prints the system's warnings, output and deaths to stderr.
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

export async function withClient<T>(
  options: CommonOptions & { watch?: boolean; changesAssembly?: boolean },
  mode: KeepAliveMode,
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
  const client = await Client.open({ home, hold: mode, settings }).finally(() =>
    clearTimeout(late),
  );
  try {
    printNotices(options);
    const { digest, warnings } = client.joined;
    if (settings && !options.watch && digest !== settingsDigest(settings())) {
      const advice = "Run `logos down` to use this one. `logos up --watch` follows edits.";
      printErr(`warning: Logos is running with an earlier config. ${advice}`);
    }
    // The warnings describe the assembly before the change, so a command that changes it does not
    // print them.
    for (const warning of options.changesAssembly ? [] : warnings) printErr(`warning: ${warning}`);
    for (const topic of Object.values(systemTopics)) client.bus.subscribe(topic, printNotification);
    // No broadcast can report the router's death, so infer a restart from a new generation after a
    // lost link.
    const { bus } = client;
    let [{ generation }, linked] = [bus.table, true];
    bus.changes.listen(() => {
      // In a cluster, another machine's router begins a generation too.
      if (!linked && bus.table.generation !== generation)
        printErr("· the router has been restarted");
      [{ generation }, linked] = [bus.table, bus.connected];
    });
    client.supervisorRestarts.listen(() => printErr("· the supervisor has been restarted"));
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

function printNotification(message: Broadcast | Dropped): void {
  if (message.type === "dropped" || message.from.split(":")[0] !== systemNodes.supervisor) return;
  const notification = message.data as ChildNotification;
  if ("death" in notification)
    printErr(
      `· ${notification.id} ${notification.death}, and ${notification.final ? "has failed" : "is being restarted"}`,
    );
  else
    for (const line of notification.output.trimEnd().split("\n"))
      printErr(`[${notification.id}] ${line}`);
}
