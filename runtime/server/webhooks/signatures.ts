// Checks that a delivery was signed with its webhook's secret, and lately. Each kind of sender has its own way.
import { createHmac } from "node:crypto";
import { Webhook as StandardWebhook } from "standardwebhooks";
import { LogosError, messageOf } from "../../../protocol/errors.ts";
import { isObject } from "../../../protocol/json.ts";
import { isSameSecret } from "../../../protocol/wire/listener.ts";
import type { Webhook } from "../../config/unattended/webhooks.ts";
import { Refusal } from "../../http/problem.ts";

/** `id` is the same for every attempt at one delivery. `kind` is what a header says that it is about. */
export type Delivery = { id: string; kind?: string };

/** Throws `unauthorized` unless the request is the sender's. `body` is its text, exactly as it came. */
export type Verifier = (headers: Headers, body: string) => Delivery;

/** This is also the age that Standard Webhooks' library allows. */
const maxAgeSeconds = 300;

export function verifierOf(name: string, { signature, secret, secretEnv }: Webhook): Verifier {
  if (signature === "github") return (headers, body) => fromGitHub(secret, headers, body);
  if (signature === "stripe") return (headers, body) => fromStripe(secret, headers, body);
  try {
    const standard = new StandardWebhook(secret);
    return (headers, body) => fromStandard(standard, headers, body);
  } catch {
    const advice = 'It must be "whsec_" and then base64. For GitHub or Stripe, set "signature".';
    throw new LogosError(
      "bad_config",
      `The secret of the webhook "${name}", in ${secretEnv}, cannot be used. ${advice}`,
    );
  }
}

function fromStandard(standard: StandardWebhook, headers: Headers, body: string): Delivery {
  // Svix, where the standard comes from, still sends its headers under its own name.
  const [id = "", timestamp = "", signature = ""] = ["id", "timestamp", "signature"].map(
    (name) => headers.get(`webhook-${name}`) ?? headers.get(`svix-${name}`) ?? undefined,
  );
  try {
    standard.verify(
      body,
      { "webhook-id": id, "webhook-timestamp": timestamp, "webhook-signature": signature },
      { jsonParse: false },
    );
  } catch (error) {
    refuse(`${messageOf(error)}.`);
  }
  return { id };
}

/** GitHub signs no time and no id, so a delivery's age cannot be checked. */
function fromGitHub(secret: string, headers: Headers, body: string): Delivery {
  if (!isSameSecret(headers.get("x-hub-signature-256"), `sha256=${hmacOf(secret, body)}`))
    refuse("X-Hub-Signature-256 is missing or wrong.");
  const kind = /^[a-z_]{1,64}$/.exec(headers.get("x-github-event") ?? "")?.[0];
  return { id: headers.get("x-github-delivery") ?? "", kind };
}

/** While a secret is being replaced, Stripe sends a signature for each. */
function fromStripe(secret: string, headers: Headers, body: string): Delivery {
  const fields = (headers.get("stripe-signature") ?? "")
    .split(",")
    .map((field) => field.trim().split("="));
  const time = fields.find(([name]) => name === "t")?.[1];
  const expected = hmacOf(secret, `${time}.${body}`);
  if (!fields.some(([name, value]) => name === "v1" && isSameSecret(value, expected)))
    refuse("Stripe-Signature is missing or wrong.");
  if (!(Math.abs(Date.now() / 1000 - Number(time)) <= maxAgeSeconds))
    refuse(`Its time is more than ${maxAgeSeconds} s from now.`);
  const event = parsed(body);
  return { id: isObject(event) && typeof event.id === "string" ? event.id : "" };
}

export function parsed(body: string): unknown {
  try {
    return JSON.parse(body);
  } catch {
    return undefined;
  }
}

function hmacOf(secret: string, text: string): string {
  return createHmac("sha256", secret).update(text).digest("hex");
}

function refuse(why: string): never {
  throw new Refusal("unauthorized", `The delivery was refused. ${why}`);
}
