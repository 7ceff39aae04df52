import { isAbsolute, relative } from "node:path";

/** A path inside the config's folder is made relative, so that the folder can be anywhere. */
export function portable(path: string, folder: string): string {
  const way = relative(folder, path) || ".";
  return way.startsWith("..") || isAbsolute(way) ? path : way;
}
