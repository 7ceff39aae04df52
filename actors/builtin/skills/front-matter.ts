// Reads the text of a SKILL.md. Much published front matter is not valid YAML, because the client that
// it was written for is lenient. A field that YAML cannot read is therefore taken as it was typed.
import { isMap, isScalar, parseDocument } from "yaml";

const maxFrontMatterChars = 64 * 1024;

/** The front matter's fields that Logos uses, each as one line, and the instructions after it. */
export interface SkillText {
  name: string;
  description: string;
  compatibility: string;
  /** Whether `disable-model-invocation` keeps the skill from the model. */
  hidden: boolean;
  isValidYaml: boolean;
  body: string;
}

/** Generators put a banner above the front matter, and people a title. */
const preamble = /^(?:\s|<!--(?:(?!-->)[\s\S])*-->|(?:#|\/\/)[^\n]*\n)*/;
const keyAtStart = /^["']?([\w-]+)["']?[ \t]*[:：]/;

/** Throws if the text has no front matter, or no description in it. */
export function parseSkill(given: string): SkillText {
  const text = given.replace(/\r\n?/g, "\n");
  const rest = text.slice(preamble.exec(text.slice(0, maxFrontMatterChars))?.[0].length);
  if (!/^-{3,}[^\S\n]*\n/.test(rest))
    throw new Error('it must begin with a "name" and a "description" between two lines of ---');
  const start = rest.indexOf("\n");
  const end = /\n(-{3,}|\.{3})[^\S\n]*(\n|$)/.exec(rest) ?? /\n +-{3,}[^\S\n]*(\n|$)/.exec(rest);
  if (!end) throw new Error("its front matter has no closing line of ---");
  if (end.index > maxFrontMatterChars)
    throw new Error(`its front matter is over ${maxFrontMatterChars} characters`);
  const yaml = rest.slice(start + 1, end.index + 1);
  const [parsed, typed] = [stringsIn(yaml), typedFieldsIn(yaml)];
  const field = (key: string): string => {
    const value = typed.get(key) ?? "";
    // One bad field spoils the whole document, so a field is also tried by itself.
    const read = parsed?.get(key) ?? stringsIn(`${key}: ${value}`)?.get(key);
    return oneLine(read ?? withoutYamlMarks(value));
  };
  const description = field("description");
  if (!description) throw new Error('it has no "description", by which a model would choose it');
  return {
    name: field("name"),
    description,
    compatibility: field("compatibility"),
    hidden: !/^(false|no|off|0|)$/i.test(field("disable-model-invocation")),
    isValidYaml: parsed !== undefined,
    body: rest.slice(end.index + end[0].length).trim(),
  };
}

/** Returns the top-level fields whose values are text, or undefined if the YAML is not valid. */
function stringsIn(yaml: string): Map<string, string> | undefined {
  // The failsafe schema keeps a name such as 007 as text.
  const { contents, errors } = parseDocument(yaml, { schema: "failsafe", prettyErrors: false });
  if (errors.length > 0 || !isMap(contents)) return undefined;
  const fields = new Map<string, string>();
  for (const { key, value } of contents.items) {
    if (!isScalar(key) || !isScalar(value)) continue;
    // To YAML, "Fixes bug #12 in…" ends at a comment. Its author meant the whole line.
    const isCut = value.type === "PLAIN" && /^[ \t]+#\S/.test(yaml.slice(value.range?.[1]));
    if (!isCut) fields.set(plainKey(String(key.value)), String(value.value));
  }
  return fields;
}

/** Splits the front matter at each line that begins with a key, and leaves the values unread. */
function typedFieldsIn(yaml: string): Map<string, string> {
  const indent = /^[ \t]*(?=[^\s#])/m.exec(yaml)?.[0] ?? "";
  const fields = new Map<string, string>();
  let key = "";
  for (const indented of yaml.split("\n")) {
    const line = indented.startsWith(indent) ? indented.slice(indent.length) : indented;
    const [start, name] = keyAtStart.exec(line) ?? [];
    if (start && name) {
      key = plainKey(name);
      fields.set(key, line.slice(start.length));
    } else if (!line.startsWith("#")) fields.set(key, `${fields.get(key) ?? ""}\n${line}`);
  }
  return fields;
}

function plainKey(key: string): string {
  return key.toLowerCase().replaceAll("_", "-");
}

/** Drops the header of a block, or the quotes around a text whose inner quotes were not escaped. */
function withoutYamlMarks(value: string): string {
  const text = value.trim();
  return /^(["'])([\s\S]*)\1$/.exec(text)?.[2] ?? text.replace(/^[|>][+\-\d]*\s/, "");
}

/** A skill is one line of the list, and its name is printed in terminals. */
export function oneLine(text: string): string {
  return text
    .replace(/[\s\p{Cc}]+/gu, " ")
    .trim()
    .toWellFormed();
}
