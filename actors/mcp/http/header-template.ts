// Reads the `${owner:NAME}` in a header of an MCP server's config. `owner-secrets.ts` fills them in.

/** A header's value, as pieces of text and the names of the secrets between them. */
export type HeaderTemplate = (string | { secret: string })[];

const reference = /(?<!\$)\$\{owner:([^}]*)\}/;

/** Capitals only, because some disks cannot tell two files' names apart by their case. */
export const secretNamePattern = /^[A-Z_][A-Z0-9_]{0,127}$/;

/** Splits a header's value at each `${owner:NAME}`. */
export function templateOf(value: string): HeaderTemplate {
  return value.split(reference).map((part, index) => (index % 2 ? { secret: part } : part));
}

export function secretNamesIn(template: HeaderTemplate): string[] {
  return template.flatMap((part) => (typeof part === "string" ? [] : part.secret));
}
