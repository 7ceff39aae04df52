// The schema of an MCP server's `signIn`, used by `mcp-servers.ts`. A secret is given as the name of
// a variable, so that its value is in no config and no transcript.
import { z } from "zod";
import { nulFreeString, variable } from "../values.ts";

const text = nulFreeString.min(1);

const fields = z.strictObject({
  /** The default is "authorization_code", in which a person runs `logos login`. */
  grant: z.enum(["authorization_code", "client_credentials", "jwt_bearer"]).optional(),
  /** The id of a client that is already registered. By default, `logos login` registers one. */
  clientId: text.optional(),
  /** The variable that holds the client's secret. By default, the client has none. */
  clientSecretEnv: variable.optional(),
  /** The address of a client id metadata document, for a server that takes one. */
  clientMetadataUrl: z
    .string()
    .regex(/^https:\/\/[^/]+\/./, "expected an https:// address with a path")
    .optional(),
  /** The only authorization server that is used. By default, the MCP server names it. */
  issuer: text.optional(),
  /** The scopes to ask for. The default is those that the server names. */
  scopes: z.array(z.string().regex(/^\S+$/, "a scope is one word")).min(1).optional(),
  /** Where `logos login` listens. The default is http://127.0.0.1:PORT/callback, on a free port. */
  redirectUrl: z
    .string()
    .regex(
      /^http:\/\/(127\.0\.0\.1|localhost|\[::1\]):[1-9]\d{0,4}(\/[\w./~-]*)?$/,
      "expected an address like http://127.0.0.1:8765/callback",
    )
    .refine((url) => URL.canParse(url), "its port is over 65535")
    .optional(),
  /** The variable that holds a PKCS #8 key, which "client_credentials" can use as its secret. */
  privateKeyEnv: variable.optional(),
  /** The algorithm of `privateKeyEnv`. The default is "RS256". */
  algorithm: z
    .string()
    .regex(/^[REP]S(256|384|512)$/, "expected an algorithm such as RS256 or ES256")
    .optional(),
  /** Who exchanges the user's ID token for the assertion of "jwt_bearer". */
  identityProvider: z
    .strictObject({
      tokenEndpoint: text,
      clientId: text,
      clientSecretEnv: variable.optional(),
      idTokenEnv: variable,
    })
    .optional(),
});

export type SignInConfig = z.output<typeof fields>;

/** The keys that only one grant uses. */
const grantOfKey: Partial<Record<keyof SignInConfig, SignInConfig["grant"]>> = {
  clientMetadataUrl: "authorization_code",
  redirectUrl: "authorization_code",
  privateKeyEnv: "client_credentials",
  algorithm: "client_credentials",
  identityProvider: "jwt_bearer",
};

export const signIn = fields
  .superRefine((given, ctx) => {
    const { grant = "authorization_code", clientId, clientSecretEnv, privateKeyEnv } = given;
    const refuse = (message: string): void => ctx.addIssue({ code: "custom", message });
    for (const [key, own] of Object.entries(grantOfKey))
      if (key in given && own !== grant) refuse(`"${key}" needs "grant": "${own}"`);
    if (!clientId && (clientSecretEnv || grant !== "authorization_code"))
      refuse('give it a "clientId"');
    if (grant === "client_credentials" && !clientSecretEnv === !privateKeyEnv)
      refuse('give it either a "clientSecretEnv" or a "privateKeyEnv"');
    if (grant === "jwt_bearer" && !(clientSecretEnv && given.identityProvider))
      refuse('give it a "clientSecretEnv" and an "identityProvider"');
  })
  .describe("How to sign in by OAuth. Most servers need only `logos login SERVER`.");
