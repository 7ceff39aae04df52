// Posts notifications, signed as Standard Webhooks specifies.
import { Webhook } from "standardwebhooks";
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { createFetch, rootCauseOf } from "../http/fetch.ts";
import type { Notification } from "./notification.ts";
import type { NotificationSettings } from "./settings.ts";

const timeoutMs = 15_000;
const maxRemembered = 1024;

export class NotificationSender {
  readonly #url: string;
  readonly #signer: Webhook;
  readonly #fetch: typeof fetch;
  /** The ids that were taken lately. A session's batch is read again if a later one in it failed. */
  readonly #delivered = new BoundedMap<string, true>(maxRemembered);

  /** Throws `bad_config` if the secret cannot be used. */
  constructor({ url, secretEnv }: NotificationSettings, env: NodeJS.ProcessEnv) {
    this.#url = url;
    this.#fetch = createFetch(env);
    const secret = env[secretEnv];
    if (!secret) throw new LogosError("bad_config", `${secretEnv} is not set.`);
    try {
      this.#signer = new Webhook(secret);
    } catch {
      throw new LogosError("bad_config", `${secretEnv} must be "whsec_" and then base64.`);
    }
  }

  /** Sends them in order, and rejects at the first that is not answered with a 2xx. */
  async send(notifications: Notification[]): Promise<void> {
    for (const notification of notifications) {
      if (this.#delivered.get(notification.id)) continue;
      await this.#post(notification);
      this.#delivered.set(notification.id, true);
    }
  }

  async #post({ id, type, at, data }: Notification): Promise<void> {
    const body = JSON.stringify({ type, timestamp: new Date(at).toISOString(), data });
    const now = new Date();
    const response = await this.#fetch(this.#url, {
      method: "POST",
      body,
      headers: {
        "content-type": "application/json",
        "webhook-id": id,
        "webhook-timestamp": String(Math.floor(now.getTime() / 1000)),
        "webhook-signature": this.#signer.sign(id, now, body),
      },
      // The address comes only from the config, so a redirect is a failure like any other.
      redirect: "manual",
      signal: AbortSignal.timeout(timeoutMs),
    }).catch((error: Error) => {
      throw new Error(messageOf(rootCauseOf(error)));
    });
    await response.body?.cancel().catch(() => {});
    if (!response.ok) throw new Error(`HTTP ${response.status}`);
  }
}
