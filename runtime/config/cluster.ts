import { hostname } from "node:os";
import { z } from "zod";
import { clusterNamePattern } from "../../protocol/names.ts";
import type { ClusterSettings } from "../../protocol/nats/settings.ts";
import { type ConfigContext, clusterIdentifier, count, expanded, pathIn } from "./values.ts";

const natsUrl = z.url({
  protocol: /^(nats|tls)$/,
  hostname: /./,
  error: "expected a URL such as nats://127.0.0.1:4222",
});

/** The host's name, up to its first dot. */
function usualMachine(): string {
  const name = hostname().replace(/\..*/, "");
  return clusterNamePattern.test(name) ? name : "machine";
}

export function clusterIn(reading: ConfigContext) {
  const [word, file] = [expanded(reading), pathIn(reading, "file")];
  const url = word.pipe(natsUrl);
  return z
    .strictObject({
      nats: z.union([url, z.array(url).min(1).max(32)]).describe("One server's URL, or several."),
      name: word.pipe(clusterIdentifier).prefault("logos").describe("Of the deployment."),
      machine: word.pipe(clusterIdentifier).optional().describe("The default is the host's name."),
      leaseMs: z.int().min(2000).max(40_000).default(20_000),
      replicas: count.max(5).optional(),
      syncAlways: z.boolean().optional().describe("Every server has `sync_interval: always`."),
      user: word.optional(),
      password: word.optional(),
      token: word.optional(),
      creds: file.optional(),
      tls: z
        .strictObject({ ca: file.optional(), cert: file.optional(), key: file.optional() })
        .refine(({ cert, key }) => !cert === !key, '"cert" and "key" go together')
        .optional(),
    })
    .transform(
      ({ nats, machine = usualMachine(), ...rest }): ClusterSettings => ({
        ...rest,
        nats: [nats].flat(),
        machine,
      }),
    );
}
