// Loads the name and the description of every skill, when the plugin starts. A skill that cannot be
// used is left out, and never stops the others.
import { basename, dirname } from "node:path";
import { messageOf } from "../../../protocol/errors.ts";
import { truncate } from "../../../protocol/text/truncate.ts";
import { show } from "../folder.ts";
import { discoverSkills, type Problem, type SkillFile } from "./discovery.ts";
import { oneLine } from "./front-matter.ts";
import { SkillFolder } from "./skill-folder.ts";

/** The specification allows 64 and 1,024 characters, but published skills go beyond both. */
const maxNameChars = 128;
const maxDescriptionChars = 4000;

export interface Skill extends SkillFile {
  name: string;
  folderName: string;
  description: string;
  hidden: boolean;
  /** The ways in which the skill breaks the specification, though it could be loaded. */
  notes: string[];
}

/** Returns the skills in order of name, which depends on neither the disk nor the locale. */
export function loadSkills(root: string, home: string): { skills: Skill[]; problems: Problem[] } {
  const { files, problems } = discoverSkills(root);
  const loaded = files.flatMap((file) => {
    try {
      return loadSkill(file, home);
    } catch (error) {
      problems.push({ place: file.place, reason: messageOf(error) });
      return [];
    }
  });
  // A folder that was copied keeps its original's name, so a skill in a folder of its name comes first.
  const isInPlace = ({ name, folderName }: Skill): number => Number(name === folderName);
  const byName = new Map<string, Skill>();
  for (const skill of loaded.sort((a, b) => isInPlace(b) - isInPlace(a))) {
    const { name, place } = skill;
    const first = byName.get(name);
    if (first) problems.push({ place, reason: `${show(first.place)} has its name, ${show(name)}` });
    else byName.set(name, skill);
  }
  return { skills: [...byName.values()].sort((a, b) => (a.name < b.name ? -1 : 1)), problems };
}

function loadSkill(file: SkillFile, home: string): Skill {
  const text = new SkillFolder(file.path, home).instructions();
  const folderName = oneLine(basename(dirname(file.path)));
  const hasName = text.name !== "" && text.name.length <= maxNameChars;
  const name = hasName ? text.name : folderName;
  const notes = [
    !text.isValidYaml && "its front matter is not valid YAML",
    !hasName && `it has no "name" of 1 to ${maxNameChars} characters, and takes its folder's`,
    name !== folderName && `its name, ${show(name)}, is not its folder's`,
    text.description.length > maxDescriptionChars &&
      `its description is cut at ${maxDescriptionChars} characters`,
  ].filter((note) => note !== false);
  const description = truncate(text.description, maxDescriptionChars);
  return { ...file, name, folderName, description, hidden: text.hidden, notes };
}
