// The schema of an MCP server's `ownerSecrets`, and the checks of its `${owner:NAME}`. `mcp-servers.ts`
// uses both.
import { z } from "zod";
import {
  secretNamePattern,
  secretNamesIn,
  templateOf,
} from "../../../actors/mcp/http/header-template.ts";
import { nulFreeString } from "../values.ts";

const nameRule = "a secret's name has up to 128 capitals, digits and _, and begins with no digit";
const secrets = z.record(z.string().regex(secretNamePattern, nameRule), nulFreeString);

export const ownerSecrets = z
  .strictObject({
    /** Holds each secret as the file `<SHA-256 of the owner, in hex>/<NAME>`. The default is none. */
    folder: nulFreeString.min(1).optional(),
    /** The secrets of each owner, by name, for those that `folder` lacks. The default is none. */
    owners: z.record(z.string(), secrets).optional(),
    /** The secrets with which the tools are listed. By default, those headers are left out. */
    forListing: secrets.optional(),
  })
  .describe("Where the secrets are that the headers take from each call's owner.");

type Server = {
  command?: string;
  url?: string;
  args: string[];
  env: Record<string, string>;
  headers: Record<string, string>;
  signIn?: object;
  ownerSecrets?: z.output<typeof ownerSecrets>;
};

/** Returns the key that is wrong and why, if a server's use of owners' secrets cannot work. */
export function ownerSecretsProblem(server: Server): [key: string, why: string] | undefined {
  const { command, url = "", args, env, headers, signIn, ownerSecrets: given } = server;
  const namesIn = (texts: string[]): string[] => texts.map(templateOf).flatMap(secretNamesIn);
  const names = namesIn(Object.values(headers));
  const elsewhere = { url: [url], args, env: Object.values(env), ...(command && { headers }) };
  for (const [key, texts] of Object.entries(elsewhere))
    if (namesIn(Object.values(texts)).length > 0)
      return [key, 'only the "headers" of a server on HTTP can name an owner\'s secret'];
  if (names.length === 0) return given && ["ownerSecrets", "no header names an owner's secret"];
  if (!names.every((name) => secretNamePattern.test(name))) return ["headers", nameRule];
  if (signIn) return ["signIn", "give either this or a header with an owner's secret"];
  if (!given?.folder && !given?.owners)
    return ["ownerSecrets", `give a "folder" or "owners", to find each owner's ${names[0]} in`];
  return undefined;
}
