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

const leaseTime = z.int().min(2000).max(40_000);
const defaultLeaseMs = 20_000;
const defaultSilenceMs = 6000;

/** Returns the host name, up to its first dot. */
function defaultMachine(): string {
  const name = hostname().replace(/\..*/, "");
  return clusterNamePattern.test(name) ? name : "machine";
}

export function clusterIn(context: ConfigContext) {
  const [word, file] = [expanded(context), pathIn(context, "file")];
  const url = word.pipe(natsUrl);
  return z
    .strictObject({
      /** A NATS server's URL, or a list of them. */
      nats: z.union([url, z.array(url).min(1).max(32)]).describe("One server's URL, or several."),
      /** The deployment's name. Several deployments can share one NATS. The default is "logos". */
      name: word.pipe(clusterIdentifier).prefault("logos").describe("Of the deployment."),
      /**
       * This machine's name, which must be unique in the deployment. The default is the host name.
       */
      machine: word.pipe(clusterIdentifier).optional().describe("The default is the host's name."),
      /**
       * How long a machine keeps its work if it cannot renew its lease, in milliseconds, from 2,000
       * to 40,000. The default is 20,000.
       */
      leaseMs: leaseTime.optional().meta({ default: defaultLeaseMs }),
      /**
       * How long it keeps its work if no other machine hears from it either, in milliseconds, from
       * 2,000 to 40,000. The default is 6,000, or `leaseMs` if that is set.
       */
      silenceMs: leaseTime.optional().describe('The default is 6000, or "leaseMs" if that is set.'),
      /**
       * The replicas of each stream, when it is first made. The default is 3 on a NATS cluster, and
       * otherwise 1.
       */
      replicas: count.max(5).optional(),
      /** Set this if every server has `sync_interval: always`. The default is false. */
      syncAlways: z.boolean().optional().describe("Every server has `sync_interval: always`."),
      user: word.optional(),
      password: word.optional(),
      token: word.optional(),
      /** A NATS credentials file. The default is none. */
      creds: file.optional(),
      /**
       * The files for TLS. `{}` asks for TLS with the system's authorities. The default is none.
       */
      tls: z
        .strictObject({ ca: file.optional(), cert: file.optional(), key: file.optional() })
        .refine(({ cert, key }) => !cert === !key, '"cert" and "key" go together')
        .optional(),
    })
    .transform(
      ({ nats, machine = defaultMachine(), leaseMs, silenceMs, ...rest }): ClusterSettings => ({
        ...rest,
        nats: [nats].flat(),
        machine,
        leaseMs: leaseMs ?? defaultLeaseMs,
        silenceMs: silenceMs ?? (leaseMs ? undefined : defaultSilenceMs),
      }),
    );
}
