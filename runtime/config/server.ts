// The schema of the config's `server`, which is also that of `createHandler`'s options. Only the commands
// that serve fill in its variables, so no other needs its secrets, and the supervisor is never sent them.
import { z } from "zod";
import { type ConfigContext, count, expanded, milliseconds, owner } from "./values.ts";

export const permissions = ["rewind", "undo", "approve", "review", "monitor", "operate"] as const;
export type Permission = (typeof permissions)[number];

/** Every caller has the role `user`. */
const builtInRoles: Record<string, Permission[]> = {
  user: ["rewind"],
  approver: ["review"],
  monitor: ["monitor"],
  operator: ["operate"],
};

/** Kubernetes kills a process 30 seconds after its SIGTERM. */
export const defaultDrainMs = 25_000;

const mebibyte = 1024 * 1024;
const name = z.string().min(1);

const origin = z
  .string()
  .refine(
    (text) => URL.canParse(text) && `${new URL(text).protocol}//${new URL(text).host}` === text,
    'expected an origin such as "https://app.example.com", with no path and no *',
  );

const hostName = z
  .string()
  .refine(
    (text) => /^([\w.-]+|\[[\da-f:]+\])$/i.test(text),
    'expected a name such as "api.example.com", with no port and no *',
  );

const limits = z.strictObject({
  /** The largest body of a request, in bytes. The default is 16 MiB, which holds a prompt's largest files. */
  bodyBytes: count.max(256 * mebibyte).default(16 * mebibyte),
  /** How many requests each owner may make in a minute. The default is 600. */
  requestsPerMinute: count.default(600),
  /** How many streams, and requests that wait for a turn, each owner may have open. The default is 32. */
  streams: count.default(32),
  /** In how many sessions each owner may have a turn running, up to 1,000. The default is 8. */
  turns: count.max(1000).default(8),
});

function authIn(context: ConfigContext) {
  const text = expanded(context);
  const keyEntry = z.strictObject({
    key: text,
    /** The default is the entry's name. Two entries for one owner let you replace a key. */
    owner: owner.optional(),
    /** The default is none but `user`. */
    roles: z.array(name).optional(),
    /** The metadata of each session that this caller creates. The default is none. */
    metadata: z.record(z.string(), z.unknown()).optional(),
  });
  const jwt = z
    .strictObject({
      /** A shared secret of at least 32 characters. Give this or `jwksUrl`. */
      secret: text.optional(),
      /** The address of the issuer's public keys. */
      jwksUrl: text.optional(),
      issuer: text,
      audience: text,
      /** The claim that names the owner. The default is "sub". */
      ownerClaim: name.default("sub"),
      /** The claim that lists the caller's roles. By default a token gives none but `user`. */
      rolesClaim: name.optional(),
      /** The claims that become the metadata of the caller's sessions. The default is none. */
      metadataClaims: z.array(name).default([]),
    })
    .refine(({ secret, jwksUrl }) => !secret !== !jwksUrl, 'give either "secret" or "jwksUrl"');
  return {
    /** An API key for each owner. The default is none. */
    keys: z
      .record(
        owner,
        z.union([text.transform((key): z.output<typeof keyEntry> => ({ key })), keyEntry]),
      )
      .optional(),
    /** Accepts JSON Web Tokens. By default none is accepted. */
    jwt: jwt.optional(),
  };
}

/** The keys that `logos serve` and `createHandler` have in common. */
export function handlerKeysIn(context: ConfigContext) {
  return {
    auth: z.strictObject(authIn(context)).optional(),
    /** Each role's permissions. These add to the built-in roles, or replace them. */
    roles: z
      .record(name, z.array(z.enum(permissions)))
      .default({})
      .transform((roles) => ({ ...builtInRoles, ...roles })),
    /** The agents that callers may begin a session with. The first is the default. The default is all. */
    agents: z.array(name).min(1).optional(),
    /** The chart events that only an approver may send. The default is approve, deny and reject. */
    approvalEvents: z.array(name).default(["approve", "deny", "reject"]),
    /** The other origins whose pages may call the server. The default is none. */
    origins: z.array(origin).default([]),
    /** The names that the server answers to. The default on loopback is loopback's own, and elsewhere any. */
    hosts: z.array(hostName).optional(),
    limits: limits.prefault({}),
  };
}

export function serverIn(context: ConfigContext) {
  return z
    .strictObject({
      /** The address to listen on. The default is "127.0.0.1". Any but loopback needs `auth`. */
      host: name.optional(),
      /** The default is 8787. */
      port: z.int().min(0).max(65_535).optional(),
      /** How long requests may take to finish after SIGTERM, in milliseconds. The default is 25,000. */
      drainMs: milliseconds.default(defaultDrainMs),
      ...handlerKeysIn(context),
      /** How callers are identified. By default, the server prints one token, which is an operator's. */
      auth: z
        .strictObject({
          ...authIn(context),
          /** A file whose default export is your own `authenticate(request)`. The default is none. */
          module: expanded(context).optional(),
        })
        .refine(
          (auth) => Object.keys(auth).length > 0,
          'give "keys", "jwt" or "module", or leave "auth" out',
        )
        .optional(),
    })
    .check(checkRoleNames);
}

export type ServerConfig = z.output<ReturnType<typeof serverIn>>;
export type HandlerConfig = z.output<z.ZodObject<ReturnType<typeof handlerKeysIn>>>;

/** Adds an issue for each role that a key has, and that `roles` does not define. */
export function checkRoleNames({
  value,
  issues,
}: z.core.ParsePayload<Pick<HandlerConfig, "auth" | "roles">>): void {
  for (const [entry, { roles = [] }] of Object.entries(value.auth?.keys ?? {})) {
    const missing = roles.find((role) => !Object.hasOwn(value.roles, role));
    const message = `there is no role "${missing}". The roles are ${Object.keys(value.roles).join(", ")}`;
    if (missing)
      issues.push({
        code: "custom",
        input: roles,
        path: ["auth", "keys", entry, "roles"],
        message,
      });
  }
}
