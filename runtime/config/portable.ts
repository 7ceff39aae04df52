import { basename, dirname, isAbsolute, join, relative, sep } from "node:path";
import { canonicalPath } from "./paths.ts";

/** A path inside the config's folder is made relative, so that the folder can be on any system. */
export function portablePath(path: string, folder: string): string {
  return relativeInside(path, folder) ?? throughSymlink(path, folder) ?? path;
}

function relativeInside(path: string, folder: string): string | undefined {
  const way = relative(folder, path) || ".";
  const steps = way.split(sep);
  return steps[0] === ".." || isAbsolute(way) ? undefined : steps.join("/");
}

/** `folder` is canonical, and `path` may reach it by another spelling. */
function throughSymlink(path: string, folder: string): string | undefined {
  if (!isAbsolute(path) || dirname(path) === path) return undefined;
  if (canonicalPath(path) === folder) return ".";
  const parent = throughSymlink(dirname(path), folder);
  return parent && join(parent, basename(path)).split(sep).join("/");
}
