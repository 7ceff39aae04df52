import { lstatSync, readlinkSync, realpathSync, type Stats } from "node:fs";
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from "node:path";
import { systemCode } from "../../protocol/errors.ts";

const maxLinks = 40;
const absent = /^(ENOENT|ENOTDIR|ENAMETOOLONG)$/;

/** Returns the stats of the path itself, without following a link, or undefined if nothing is there. */
export function statOf(path: string): Stats | undefined {
  try {
    return lstatSync(path);
  } catch (error) {
    if (absent.test(systemCode(error))) return undefined;
    throw error;
  }
}

/**
 * Like `realpath`, but also resolves a path that does not exist yet, which a write would create.
 */
export function resolveLinks(path: string, links = 0): string {
  try {
    return realpathSync.native(path);
  } catch (error) {
    if (!absent.test(systemCode(error)) || links > maxLinks) throw error;
  }
  const here = join(resolveLinks(dirname(path), links), basename(path));
  if (!statOf(here)?.isSymbolicLink()) return here;
  return resolveLinks(resolve(dirname(here), readlinkSync(here)), links + 1);
}

export function isWithin(outer: string, inner: string): boolean {
  const route = relative(outer, inner);
  return route !== ".." && !route.startsWith(`..${sep}`) && !isAbsolute(route);
}
