import { realpathSync } from "node:fs";
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from "node:path";

/** Returns the absolute path with every symlink resolved. Its last parts need not exist yet. */
export function canonicalPath(path: string): string {
  const absolute = resolve(path);
  try {
    return realpathSync(absolute);
  } catch {
    const parent = dirname(absolute);
    return parent === absolute ? absolute : join(canonicalPath(parent), basename(absolute));
  }
}

/** Makes a path inside the config's folder relative, so that the folder can be anywhere. */
export function portablePath(path: string, folder: string): string {
  return relativeInside(path, folder) ?? throughSymlink(path, folder) ?? path;
}

function relativeInside(path: string, folder: string): string | undefined {
  const relativePath = relative(folder, path) || ".";
  const segments = relativePath.split(sep);
  return segments[0] === ".." || isAbsolute(relativePath) ? undefined : segments.join("/");
}

/** Handles a `path` that reaches `folder` through a symlink. `folder` must be canonical. */
function throughSymlink(path: string, folder: string): string | undefined {
  if (!isAbsolute(path) || dirname(path) === path) return undefined;
  if (canonicalPath(path) === folder) return ".";
  const parent = throughSymlink(dirname(path), folder);
  return parent && join(parent, basename(path)).split(sep).join("/");
}
