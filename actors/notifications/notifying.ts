// The feed of notifications, which the observer exports if the config has `notifications`.
import type { ExportDeps, Feed } from "../exports/feed.ts";
import { type Export, openExport } from "../exports/open-export.ts";
import type { Notification } from "./notification.ts";
import type { NotificationSettings } from "./settings.ts";

export function openNotifications(
  settings: NotificationSettings | undefined,
  env: NodeJS.ProcessEnv,
  deps: ExportDeps,
): Promise<Export> {
  return openExport(
    "notifications",
    deps,
    settings && ((since) => notificationFeed({ ...settings, since }, env, deps)),
  );
}

async function notificationFeed(
  settings: NotificationSettings & { since: number },
  env: NodeJS.ProcessEnv,
  { transcript, writer }: ExportDeps,
): Promise<Feed<Notification>> {
  const { NotificationSender } = await import("./sender.ts");
  const { NotificationReader, processSource } = await import("./reader.ts");
  const sender = new NotificationSender(settings, env);
  const reader = new NotificationReader(transcript, writer, settings);
  return {
    noun: "notifications",
    url: settings.url,
    maxItems: 128,
    // Each source has one request under way at a time, so this also limits the connections.
    maxSources: 32,
    delayMs: 100,
    polled: settings.on.includes("plugin.failed") ? processSource : undefined,
    read: (source, maxItems) => reader.read(source, maxItems),
    connect: async () => (bySource) => bySource.map((notifications) => sender.send(notifications)),
  };
}
