// Decides which environment variables each child gets. A child inherits only a short list from the
// supervisor, because any other variable may be a secret. The other files in this folder add what
// each kind of child needs.
import type { Settings } from "../config/schema.ts";
import { expand, registerSecrets, variablesIn } from "../config/variables.ts";

export type Environment = Record<string, string>;

/** A system's settings, with its home and the supervisor's own environment. */
export type SystemSettings = Settings & { home: string; env: NodeJS.ProcessEnv };

/** The variables that programs need in order to run at all. */
const inherited =
  /^(PATH|HOME|USER|LOGNAME|SHELL|LANG|LC_\w+|TZ|TMPDIR|TE?MP|SYSTEMROOT|COMSPEC|PATHEXT|USERPROFILE|(LOCAL)?APPDATA)$/i;

/** Reading certificates slows Node's start by half, so only children that use the network do. */
const certificates = /^(NODE_EXTRA_CA_CERTS|SSL_CERT_(FILE|DIR))$/;

/** A proxy's address may contain a password, so only the children that make requests get these. */
const proxies = /^((https?|all|no)_proxy|NODE_USE_ENV_PROXY)$/i;

export function environmentOf(system: SystemSettings, own: Environment): Environment {
  const { env, home, supervision, cluster } = system;
  registerSecrets(own);
  return {
    ...inheritedFrom(env),
    ...(cluster && certificatesIn(env)),
    ...own,
    LOGOS_HOME: home,
    ...(cluster && { LOGOS_MACHINE: cluster.machine }),
    LOGOS_ORPHAN_MS: String(supervision.orphanMs),
  };
}

export function inheritedFrom(env: NodeJS.ProcessEnv): Environment {
  return pick(env, (name) => inherited.test(name));
}

export function certificatesIn(env: NodeJS.ProcessEnv): Environment {
  return pick(env, (name) => certificates.test(name));
}

/** Returns the proxy variables from the environment and from `.env`. */
export function proxyVariables(system: SystemSettings): Environment {
  return pick(variablesIn(system, system.env), (name) => proxies.test(name));
}

export function pick(env: NodeJS.ProcessEnv, wanted: (name: string) => boolean): Environment {
  return Object.fromEntries(Object.entries(env).filter(([name]) => wanted(name))) as Environment;
}

/** Returns the function that fills in each `${…}` of a child's settings as the child starts. */
export function expanderFor(system: SystemSettings): (text: string) => string {
  const variables = variablesIn(system, system.env);
  return (text) => expand(text, variables, system);
}

export function expandAll(given: Environment, system: SystemSettings): Environment {
  const fill = expanderFor(system);
  return Object.fromEntries(Object.entries(given).map(([name, value]) => [name, fill(value)]));
}
