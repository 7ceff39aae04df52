// The `skills` plugin, which follows the Agent Skills specification. The skills' names and descriptions
// are in a tool's description, and so in every request. All else is read when the model asks. Both
// tools only read, so the plugin keeps no state, and a call that a kill interrupts runs again.
import { suggestName } from "../../../protocol/text/suggest-name.ts";
import { loadWarnings, type Plugin, staysListed, tool } from "../../plugin/definition.ts";
import { show } from "../folder.ts";
import { fields, text } from "../inputs.ts";
import { loadSkills, type Skill } from "./load.ts";
import { SkillFolder } from "./skill-folder.ts";
import { lineOf, listOf, pageOf } from "./texts.ts";

const defaultListChars = 64_000;
const maxWarnings = 10;
const maxNamedFiles = 100;
const maxFound = 10;

interface SkillsOptions {
  root: string;
  home: string;
  listChars?: number;
  /** The config's `limits.resultChars`. */
  resultChars: number;
}

/** `log` is given a line for each skill that was left out, or that breaks the specification. */
export function skillsPlugin(options: SkillsOptions, log: (line: string) => void): Plugin {
  const { skills, problems } = loadSkills(options.root, options.home);
  const warnings = problems.map(({ place, reason }) => `left out ${show(place)}: ${reason}.`);
  if (skills.length + problems.length === 0)
    warnings.push(`found no folder with a SKILL.md in ${show(options.root)}.`);
  for (const warning of warnings) log(warning);
  for (const { place, notes } of skills)
    if (notes.length > 0) log(`loaded ${show(place)}, though ${notes.join(", and ")}.`);
  const more = warnings.splice(maxWarnings).length;
  if (more > 0) warnings.push(`left out ${more} more, which \`logos logs\` names.`);
  const tools = skills.length > 0 ? skillTools(skills, options) : {};
  return Object.assign({ tools }, { [loadWarnings]: warnings });
}

function skillTools(skills: Skill[], options: SkillsOptions): Plugin["tools"] {
  const { home, resultChars, listChars = defaultListChars } = options;
  const offered = skills.filter(({ hidden }) => !hidden);
  const list = listOf(offered, listChars);
  const page = { type: "integer", minimum: 1, description: "Of a long result, from 1" };
  const common = { effect: "read", [staysListed]: true } as const;
  let rank: ((query: string) => Skill[]) | undefined;

  return {
    read_skill: tool({
      // The list comes last, since some providers take only the start of a long description.
      description:
        "Read a skill, which is a set of instructions for one kind of task, or one of its files. " +
        "When a task fits a skill's description, read all of that skill first, and follow it. " +
        "Read it again if you still need it after the conversation has been summed up. " +
        `The skills${list.isWhole ? "" : ", in short (search_skills has them in full)"}:\n${list.text}`,
      input: fields(
        { name: text("The skill's name") },
        { path: { type: "string", description: "A file of the skill's, from its folder" }, page },
      ),
      ...common,
      run({ name, path, page = 1 }, { session }) {
        // A hidden skill is for a person to choose, so only a call from outside a session finds it.
        const skill = findSkill(session === undefined ? skills : offered, name);
        const folder = new SkillFolder(skill.path, home);
        const contents = path ? folder.read(path) : instructionsOf(skill, folder);
        return typeof contents === "string" ? pageOf(contents, page, resultChars) : contents;
      },
    }),
    search_skills: tool({
      description: "Find skills for read_skill, with their whole descriptions.",
      input: fields(
        {},
        {
          query: { type: "string", maxLength: 2000, description: "A few words. None lists all." },
          page,
        },
      ),
      ...common,
      async run({ query = "", page = 1 }) {
        rank ??= await rankerOf(offered);
        const found = query.trim() ? rank(query).slice(0, maxFound) : offered;
        const lines = found.map(lineOf).join("\n") || "No skill matches. Try other words.";
        return pageOf(lines, page, resultChars);
      },
    }),
  };
}

/** A folder's name is accepted too, because skills refer to each other by their paths. */
function findSkill(skills: Skill[], name: string): Skill {
  const skill =
    skills.find((each) => each.name === name) ?? skills.find((each) => each.folderName === name);
  if (skill) return skill;
  const names = skills.map((each) => each.name);
  const meant = suggestName(name.slice(0, 200), names);
  const advice = meant ? `Did you mean ${show(meant)}?` : "search_skills lists them.";
  throw new Error(`there is no skill named ${show(name)}. ${advice}`);
}

function instructionsOf({ name }: Skill, folder: SkillFolder): string {
  const { body, description, compatibility } = folder.instructions();
  const files = folder.files();
  const more = files.splice(maxNamedFiles).length;
  if (more > 0) files.push(`(There are ${more} more. The path "." lists them all.)`);
  const advice = 'This skill\'s files, which read_skill gives by "path". It does not run scripts.';
  return [
    `<skill name=${JSON.stringify(name)}>`,
    ...(compatibility ? [`It needs: ${compatibility}\n`] : []),
    body || description,
    ...(files.length > 0 ? [`\n${advice}`, ...files] : []),
    "</skill>",
  ].join("\n");
}

/** Skills are ranked as a tool search ranks tools. The index is built at the first search. */
async function rankerOf(skills: Skill[]): Promise<(query: string) => Skill[]> {
  const { ToolIndex } = await import("../../harness/tool-search/search.ts");
  const index = new ToolIndex(
    skills.map(({ name, description }) => ({ name, description, effect: "read" })),
    () => undefined,
  );
  return (query) => index.rank(query).map(({ name }) => findSkill(skills, name));
}
