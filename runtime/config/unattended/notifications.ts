// The schema of the config's `notifications`.
import { z } from "zod";
import { notificationTypes } from "../../../actors/notifications/settings.ts";
import { type ConfigContext, expanded, variable } from "../values.ts";

const httpUrl = z
  .url({
    protocol: /^https?$/,
    abort: true,
    error: "expected a URL such as https://example.com/hooks/logos",
  })
  .refine((url) => !/^[^/]*\/\/[^/]*@/.test(url), "it cannot hold a password");

export function notificationsIn(context: ConfigContext) {
  return z.strictObject({
    /** Where notifications are posted. */
    url: expanded(context).pipe(httpUrl),
    /** The variable that holds the secret which they are signed with: "whsec_" and then base64. */
    secretEnv: variable,
    /** The types that are sent. The default is all. */
    on: z
      .array(z.enum(notificationTypes))
      .min(1)
      .default([...notificationTypes]),
  });
}
