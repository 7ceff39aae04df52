// The schema of the config's `webhooks`, which `logos serve` and `createHandler` take.
import { z } from "zod";
import { LogosError } from "../../../protocol/errors.ts";
import { count, profileKeys, variable } from "../values.ts";
import type { Variables } from "../variables.ts";

const mebibyte = 1024 * 1024;

const webhook = z
  .strictObject({
    /** The variable that holds the secret which the sender signs with. */
    secretEnv: variable,
    /** Whose kind of signature it has. The default is "standard", for Standard Webhooks. */
    signature: z.enum(["standard", "github", "stripe"]).default("standard"),
    /** What the model is told before the payload. By default it is told only where the payload is from. */
    prompt: z.string().max(16_000).optional(),
    /** In place of a prompt, the type of an event for the chart, which has the `payload`. */
    event: z
      .string()
      .min(1)
      .refine((type) => type !== "prompt", 'use "prompt" for that')
      .optional(),
    /** The session, in which `{{a.b}}` is a field of the payload. By default each delivery has a new one. */
    session: z
      .string()
      .regex(
        /^([\w.-]|\{\{[\w-]+(\.[\w-]+)*\}\})+$/,
        'expected an id such as "orders" or "order-{{data.id}}"',
      )
      .optional(),
    ...profileKeys,
    /** The largest payload, in bytes, up to 8 MiB. The default is 1 MiB. */
    bodyBytes: count.max(8 * mebibyte).default(mebibyte),
  })
  .refine(
    ({ prompt, event }) => prompt === undefined || event === undefined,
    'give "prompt" or "event", not both',
  );

export const webhooks = z.record(
  z
    .string()
    .regex(
      /^[A-Za-z0-9][\w-]{0,31}$/,
      "a webhook's name is 1 to 32 letters, digits, dashes and underscores",
    ),
  webhook,
);

export type Webhook = z.output<typeof webhook> & { secret: string };
export type Webhooks = Record<string, Webhook>;

export function withSecrets(given: z.output<typeof webhooks>, variables: Variables): Webhooks {
  const entries = Object.entries(given).map(([name, each]) => {
    const secret = variables[each.secretEnv];
    if (secret) return [name, { ...each, secret }];
    throw new LogosError(
      "bad_config",
      `The webhook "${name}" needs the variable ${each.secretEnv}, which is not set.`,
    );
  });
  return Object.fromEntries(entries);
}
