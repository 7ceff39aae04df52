// Decides which values given to a child are secrets, and masks them in text. The supervisor masks
// the reason that a child failed, and an MCP bridge the errors of its server.

/** A value to mask, and the name of the variable or header that is shown in its place. */
export type Secret = [value: string, name: string];

/** A shorter value is not masked, because it would turn up in ordinary words. */
export const minSecretChars = 8;
/**
 * A password in an address, or the token in a header, is certainly a secret, so a shorter one is
 * masked too.
 */
const minCredentialChars = 6;

const secretName = /key|token|secret|pass|pwd|auth|credential|cookie/i;
const pathName = /(file|path|dir)$/i;
const ordinaryValues = [
  // A path, but not base64 that happens to begin with a slash.
  /^(~|\.{0,2}|[A-Za-z]:)[\\/][^+=\n]*$/,
  // A short word, such as "production".
  /^[A-Za-z][a-z]{1,10}$/,
  // A number or an IP address.
  /^[\d.:]+$/,
  // An address with no password, path or query.
  /^[a-z][\w+]*:\/\/[\w.:[\]-]+\/?$/i,
];

/** Finds the secrets among variables or headers, in each form that a program is likely to print. */
export function secretsIn(values: Record<string, string>): Secret[] {
  return Object.entries(values).flatMap(([name, given]) => {
    const value = given.trim();
    const isNamedSecret = secretName.test(name) && !pathName.test(name);
    if (!isNamedSecret && ordinaryValues.some((pattern) => pattern.test(value))) return [];
    const wholes = [value, JSON.stringify(value).slice(1, -1), ...value.split(/\s*\n\s*/)];
    const forms = [
      ...wholes.filter((form) => form.length >= minSecretChars),
      ...credentialsIn(value).filter((form) => form.length >= minCredentialChars),
    ];
    return [...new Set(forms)].map((form): Secret => [form, name]);
  });
}

/** Returns the parts of a value that are secrets by themselves. */
function credentialsIn(value: string): string[] {
  const [, token] = /^(?:Bearer|Basic|Token) +(\S+)$/i.exec(value) ?? [];
  if (token) return [token];
  // A proxy's address may have no scheme.
  const [, user, password] = /^(?:[\w+]+:\/\/)?([^\s:/@]*):([^\s/]+)@/.exec(value) ?? [];
  const login = password ? [`${user}:${password}`, password, decoded(password)] : [];
  const query = URL.canParse(value) ? [...new URL(value).searchParams] : [];
  const inQuery = query.flatMap(([name, part]) =>
    secretName.test(name) || part.length >= 2 * minSecretChars
      ? [part, encodeURIComponent(part)]
      : [],
  );
  return [...login, ...inQuery];
}

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** Replaces each secret with `${NAME}`. The longest goes first, since it may contain another. */
export function maskSecrets(text: string, secrets: Iterable<Secret> = []): string {
  return [...secrets]
    .filter(([value]) => text.includes(value))
    .sort(([a], [b]) => b.length - a.length)
    .reduce((masked, [value, name]) => masked.replaceAll(value, () => `\${${name}}`), text);
}
