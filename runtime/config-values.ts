import { type Stats, statSync } from "node:fs";
import { resolve } from "node:path";
import { z } from "zod";
import { maxTimeoutMs } from "../protocol/stop.ts";

export const text = z.string().refine((value) => !value.includes("\0"), "it holds a NUL character");
export const count = z.int().min(1);
export const milliseconds = count.max(maxTimeoutMs);
export const variable = z
  .string()
  .regex(/^[A-Za-z_]\w*$/, "expected the name of an environment variable");
export const env = z.record(variable, text).default({});

/** A path is resolved against `folder`, and must lead somewhere. */
export function fileIn(folder: string) {
  return text.min(1).transform((path, ctx) => {
    const found = resolve(folder, path);
    if (!statOf(found)?.isFile()) ctx.addIssue(`there is no file ${found}`);
    else if (/\.(py|go)$/.test(found))
      ctx.addIssue('a Python or Go plugin is mounted by "command"');
    return found;
  });
}

export function statOf(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch {
    return undefined;
  }
}
