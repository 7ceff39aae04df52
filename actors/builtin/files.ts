import type { Plugin } from "../plugin/definition.ts";
import { readingTools } from "./file-reads.ts";
import { writingTools } from "./file-writes.ts";
import { Folder } from "./folder.ts";

/** Lets an agent work in one folder, with every write reversible. */
export function filesPlugin(root: string, home: string): Plugin {
  const folder = new Folder(root, home);
  return { tools: { ...readingTools(folder), ...writingTools(folder) } };
}
