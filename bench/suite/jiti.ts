import { fileURLToPath } from "node:url";

/** The script with which Node runs a TypeScript file. */
export const jiti = fileURLToPath(
  new URL("../../node_modules/jiti/lib/jiti-cli.mjs", import.meta.url),
);
