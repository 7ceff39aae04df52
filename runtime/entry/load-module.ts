import { join } from "node:path";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject } from "../../protocol/json.ts";
import { Loader, type Substitutes } from "../modules/loader.ts";

interface LoadOptions {
  /** The source to load instead of the file's current contents. */
  text?: string;
  /** Runs the file's imports again too, even if this process has already run them. */
  afresh?: boolean;
  substitutes?: Substitutes;
}

/** Returns the default export of a user's TypeScript or JavaScript file, which needs no build. */
export async function loadModule(
  file: string,
  home: string,
  { text, afresh = false, substitutes }: LoadOptions = {},
): Promise<unknown> {
  const loader = new Loader(file, join(home, "cache"), afresh, substitutes);
  try {
    const module = await loader.load(text);
    return (isObject(module) && module.default) || module;
  } catch (error) {
    const cause = messageOf(error)
      .replace(/\nRequire stack:.*/s, "")
      .replace(/\s+/g, " ")
      .trim();
    const location = locationIn(error, loader.entry);
    const inner = [...loader.files].map((each) => locationIn(error, each)).findLast(Boolean);
    const where = inner && inner !== location && !cause.includes(inner) ? ` (at ${inner})` : "";
    throw new LogosError("bad_config", `Cannot load ${location ?? file}: ${cause}${where}`);
  }
}

/** Returns `file:line`, if the error's stack mentions the file. */
function locationIn(error: unknown, file: string): string | undefined {
  const [, after = ""] = (error instanceof Error ? (error.stack ?? "") : "").split(`${file}:`);
  const line = /^\d+/.exec(after)?.[0];
  return line && `${file}:${line}`;
}
