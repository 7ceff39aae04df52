// Fills in the `${owner:NAME}` in an HTTP server's headers, for `OwnerLinks`. A secret comes from a file
// that is read at each call, so that it can be added or rotated while Logos runs, or else from the config.
import { createHash } from "node:crypto";
import { readFile, stat } from "node:fs/promises";
import { join } from "node:path";
import { systemCode } from "../../../protocol/errors.ts";
import { type Secret, secretsIn } from "../../../protocol/text/secrets.ts";
import { type HeaderTemplate, secretNamesIn } from "./header-template.ts";

export type OwnerSecretsSpec = {
  /** The headers that name a secret. */
  headers: Record<string, HeaderTemplate>;
  /** Holds a folder for each owner, which is named by the SHA-256 of the owner's name. */
  folder?: string;
  /** The secrets that the config gives. These are pairs, since an owner may be called "__proto__". */
  owners: [owner: string, secrets: Record<string, string>][];
  /** The secrets with which the tools are listed. */
  forListing: Record<string, string>;
};

/** Headers, and the values in them that must be masked. */
export type Credentials = { headers: Record<string, string>; secrets: Secret[] };

const maxSecretBytes = 8 * 1024;

/** Leaves out each header for which `forListing` lacks a secret. */
export function listingCredentials({ headers, forListing }: OwnerSecretsSpec): Credentials {
  const values = new Map(Object.entries(forListing));
  const complete = Object.entries(headers).filter(([, template]) =>
    secretNamesIn(template).every((name) => values.has(name)),
  );
  return fill(Object.fromEntries(complete), values);
}

export class OwnerSecrets {
  readonly #spec: OwnerSecretsSpec;
  readonly #names: string[];
  readonly #configured: Map<string, Record<string, string>>;

  constructor(spec: OwnerSecretsSpec) {
    this.#spec = spec;
    this.#names = [...new Set(Object.values(spec.headers).flatMap(secretNamesIn))];
    this.#configured = new Map(spec.owners);
  }

  /** Throws unless the owner has every secret. No error names the owner, since errors are recorded. */
  async credentialsOf(owner: string | undefined): Promise<Credentials> {
    if (owner === undefined)
      throw new Error(`It needs its owner's secret ${this.#names[0]}, and it has no owner.`);
    const values = new Map<string, string>();
    for (const name of this.#names) {
      const given = (await this.#readFile(owner, name)) ?? this.#configured.get(owner)?.[name];
      const value = given?.trim();
      if (!value) throw new Error(`Its owner has no secret ${name}.`);
      if (/[^\t\x20-\x7e]/.test(value))
        throw new Error(`Its owner's secret ${name} is not one line of ASCII.`);
      values.set(name, value);
    }
    return fill(this.#spec.headers, values);
  }

  async #readFile(owner: string, name: string): Promise<string | undefined> {
    const { folder } = this.#spec;
    if (folder === undefined) return undefined;
    const file = join(folder, createHash("sha256").update(owner).digest("hex"), name);
    let problem = `it is not a file of at most ${maxSecretBytes} bytes`;
    try {
      const stats = await stat(file);
      if (stats.isFile() && stats.size <= maxSecretBytes) return await readFile(file, "utf8");
    } catch (error) {
      problem = systemCode(error);
      if (problem === "ENOENT") return undefined;
    }
    throw new Error(`Its owner's secret ${name} cannot be read: ${problem}.`);
  }
}

function fill(templates: Record<string, HeaderTemplate>, values: Map<string, string>): Credentials {
  const textOf = (template: HeaderTemplate): string =>
    template.map((part) => (typeof part === "string" ? part : values.get(part.secret))).join("");
  const headers = Object.entries(templates).map(([name, template]) => [name, textOf(template)]);
  // The key "secret" has a value masked even if it looks like an ordinary word or a number.
  const secrets = [...values].flatMap(([name, secret]) =>
    secretsIn({ secret }).map(([form]): Secret => [form, `owner:${name}`]),
  );
  return { headers: Object.fromEntries(headers), secrets };
}
