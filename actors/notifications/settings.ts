export const notificationTypes = [
  "approval.requested",
  "outcome.unknown",
  "call.failed",
  "turn.failed",
  "turn.ended",
  "session.held",
  "plugin.failed",
] as const;

export type NotificationType = (typeof notificationTypes)[number];

/** The config's `notifications`. */
export interface NotificationSettings {
  url: string;
  secretEnv: string;
  /** The types that are sent. */
  on: NotificationType[];
}
