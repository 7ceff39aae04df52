import { isAbsolute, relative, sep } from "node:path";

/** A path inside the config's folder is made relative, so that the folder can be on any system. */
export function portable(path: string, folder: string): string {
  const way = relative(folder, path) || ".";
  const steps = way.split(sep);
  return steps[0] === ".." || isAbsolute(way) ? path : steps.join("/");
}
