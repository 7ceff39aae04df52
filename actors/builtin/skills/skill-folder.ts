// Reads one skill's files from the disk. Every path goes through the `files` plugin's `Folder`, so
// nothing outside the skill's folder is read, and no secret inside it.
import { basename, dirname } from "node:path";
import { imageTypeOf } from "../../../store/session/conversation/tool-result-view.ts";
import { contentsOf } from "../file-reads.ts";
import { Folder, type ResolvedPath, show } from "../folder.ts";
import { resolveLinks } from "../paths.ts";
import { decodeText, withoutMark } from "../text-format.ts";
import { type Found, maxEntries, walk } from "../tree.ts";
import { generatedFolders, skillFileName } from "./discovery.ts";
import { parseSkill, type SkillText } from "./front-matter.ts";

/** A skill's scripts often keep their keys in a `.env` of its own, and a clone's URL may hold a token. */
const privatePath = /(^|\/)(\.git(\/|$)|\.env(\.(?!(example|sample|template)$)[^/]*)?$)/i;

/** Other agents fill in a variable for the skill's folder, and a model copies it as it stands. */
const folderVariable = /^(\{baseDir\}|\$\{?\w*SKILL_DIR\}?)\//;

type Image = { type: "image"; data: string };

export class SkillFolder {
  readonly #folder: Folder;
  readonly #fileName: string;

  /** `file` is the path of the SKILL.md. */
  constructor(file: string, home: string) {
    // Some installers link each file and not the folder. The skill is then where its SKILL.md really is.
    const real = resolveLinks(file);
    const path = skillFileName.test(basename(real)) ? real : file;
    this.#folder = new Folder(dirname(path), home);
    this.#fileName = basename(path);
  }

  instructions(): SkillText {
    return parseSkill(textOf(this.#fileName, contentsOf(this.#target(this.#fileName))));
  }

  /** Returns a file's text, an image, or a folder's paths with one on each line. */
  read(given: string): string | Image {
    // Skills that were written on Windows name their files with backslashes.
    const target = this.#target(given.replaceAll("\\", "/").replace(folderVariable, ""));
    const [top] = walk(target, () => false);
    if (top?.stats.isDirectory()) return this.files(target).join("\n") || "The folder is empty.";
    const bytes = contentsOf(target);
    const isImage = imageTypeOf(bytes.toString("base64", 0, 12));
    return isImage ? { type: "image", data: bytes.toString("base64") } : textOf(given, bytes);
  }

  /** Returns the paths of the files beneath a folder, other than the SKILL.md itself. */
  files(top = this.#target(".")): string[] {
    const secrets = this.#folder.secrets();
    const isShown = ({ name, path }: Found): boolean =>
      path === top.path ||
      !(
        generatedFolders.test(basename(path)) ||
        /^(\._.*|\.DS_Store)$/.test(basename(path)) ||
        privatePath.test(name) ||
        secrets.reasonToHide(path)
      );
    const names: string[] = [];
    let visited = 0;
    for (const found of walk(top, isShown)) {
      if (++visited > maxEntries) return [...names, "(There are more. Read a folder to list it.)"];
      if (!found.stats.isDirectory() && found.name !== this.#fileName && isShown(found))
        names.push(found.name);
    }
    return names;
  }

  #target(given: string): ResolvedPath {
    const target = this.#folder.target(given);
    if (privatePath.test(target.name))
      throw new Error(`${show(given)} may hold secrets, so it is not read`);
    return target;
  }
}

function textOf(name: string, bytes: Buffer): string {
  const text = decodeText(bytes)?.text;
  if (text !== undefined && !text.includes("\0")) return withoutMark(text);
  throw new Error(`${show(name)} is not an image, nor UTF-8, UTF-16 or Latin-1 text`);
}
