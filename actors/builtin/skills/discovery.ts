// Finds the SKILL.md files beneath the `skills` plugin's root, without reading them. The plugin loads
// what this finds, and `logos up --watch` watches it.
import { existsSync, readdirSync, realpathSync, statSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "../../../protocol/errors.ts";

const maxDepth = 6;
const maxFolders = 10_000;
const maxSkills = 2000;

export const skillFileName = /^skill\.md$/i;
/** Folders that tools make. They hold no skills, and none of a skill's own files. */
export const generatedFolders = /^(\.git|\.venv|node_modules|__pycache__|__MACOSX)$/;

/** A SKILL.md. `place` is the path of its folder from the root, with `/`, and "." for the root. */
export type SkillFile = { place: string; path: string };

/** Why what is at `place` was not loaded. */
export type Problem = { place: string; reason: string };

export interface Discovery {
  files: SkillFile[];
  /** The folders that are not skills. A new skill shows as a change to one of these. */
  folders: string[];
  problems: Problem[];
}

/** Searches level by level and in order of name, so that the result is the same on every system. */
export function discoverSkills(root: string): Discovery {
  const found: Discovery = { files: [], folders: [], problems: [] };
  const queue = [{ place: ".", path: root, depth: 0 }];
  // Links are followed, so a folder may be met twice, or inside itself.
  const seen = new Set<string>();
  for (const { place, path, depth } of queue) {
    if (seen.size === maxFolders || found.files.length === maxSkills) {
      const reason = `the search ended here, at its limit of ${maxSkills} skills or ${maxFolders} folders`;
      found.problems.unshift({ place, reason });
      break;
    }
    try {
      if (!existsSync(path)) {
        found.folders.push(path);
        throw new Error(
          depth === 0 ? "there is no such folder" : "it is a link that leads nowhere",
        );
      }
      const real = realpathSync.native(path);
      if (seen.has(real) || !statSync(real).isDirectory()) continue;
      seen.add(real);
      const entries = readdirSync(real, { withFileTypes: true });
      entries.sort((a, b) => (a.name < b.name ? -1 : 1));
      const file = entries.find(({ name }) => skillFileName.test(name));
      if (file) found.files.push({ place, path: join(path, file.name) });
      // The folders inside a skill are its own files. A SKILL.md in the root hides no others, though.
      if (file && depth > 0) continue;
      found.folders.push(path);
      const misnamed = !file && entries.find(({ name }) => /^skills?(\.md)+(\.txt)?$/i.test(name));
      if (misnamed && depth > 0)
        found.problems.push({ place, reason: `its ${misnamed.name} must be named SKILL.md` });
      const inner = entries.filter((each) => !each.isFile() && !generatedFolders.test(each.name));
      if (inner.length > 0 && depth === maxDepth)
        throw new Error(`the folders in it are over ${maxDepth} deep`);
      for (const { name } of inner) {
        const within = depth === 0 ? name : `${place}/${name}`;
        queue.push({ place: within, path: join(path, name), depth: depth + 1 });
      }
    } catch (error) {
      found.problems.push({ place, reason: messageOf(error) });
    }
  }
  return found;
}
