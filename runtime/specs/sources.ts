// Finds the source files of a plugin, without running it. `logos up --watch` watches them, and a
// lazy plugin's cached offer is valid only while their digest is unchanged.
import { createHash } from "node:crypto";
import { readFileSync, statSync } from "node:fs";
import { isBuiltin } from "node:module";
import { resolve } from "node:path";
import { discoverSkills } from "../../actors/builtin/skills/discovery.ts";
import { type HookKind, hookKinds } from "../../protocol/hooks.ts";
import type { PluginSource } from "../../store/system/assembly-state.ts";
import { realPathOf } from "../modules/files.ts";
import { isProvidedPackage, Resolver } from "../modules/resolver.ts";
import { importsIn } from "../modules/scan.ts";

/** A plugin's source files, and a digest of them. Some of the files may not exist yet. */
export type Sources = { files: string[]; digest: string };

const maxFiles = 1000;
const maxFileBytes = 16 * 1024 * 1024;
const importsNoModules = /\.(json|py|go)$/;
const script = /\.([cm]?[jt]s|py|go|rb|pl|php|sh)$/;

export function scriptsAmong(words: string[]): string[] {
  return words.filter((word) => script.test(word));
}

/** Returns a module with its local imports, the scripts on a program's command line, or skills. */
export function sourcesOf(source: PluginSource, folder: string): Sources {
  if ("builtin" in source && source.builtin === "skills")
    return skillSources(resolve(folder, source.root));
  const words = "command" in source ? [source.command, ...source.args] : [];
  const named = "scripts" in source ? source.scripts : scriptsAmong(words);
  const files = new Set(
    [...("path" in source ? [source.path] : named)].map((file) => resolve(folder, file)),
  );
  const resolver = new Resolver([...files][0] ?? folder);
  const hash = createHash("sha256");
  for (const file of files) {
    const text = textOf(file);
    hash.update(JSON.stringify([file, text]));
    if (!text || importsNoModules.test(file)) continue;
    for (const imported of importedBy(file, text, resolver)) {
      if (files.size < maxFiles) files.add(imported);
    }
  }
  // An edit to a tsconfig.json changes the digest only if an import then leads to another file.
  return { files: [...files, ...resolver.tsconfigFiles()], digest: hash.digest("hex") };
}

/** Returns the kinds of hook whose names occur in a module or in its local imports. */
export function hooksNamedIn(source: PluginSource, folder: string): HookKind[] {
  const texts = "path" in source ? sourcesOf(source, folder).files.map(textOf) : [];
  return hookKinds.filter((kind) => texts.some((text) => text?.includes(kind)));
}

/** A skill's other files are read at each call, so only its SKILL.md is a source. */
function skillSources(root: string): Sources {
  const { files, folders, problems } = discoverSkills(root);
  const paths = files.map(({ path }) => path);
  const hash = createHash("sha256").update(JSON.stringify(problems));
  for (const path of paths) hash.update(JSON.stringify([path, textOf(path)]));
  return { files: [...folders, ...paths].slice(0, maxFiles), digest: hash.digest("hex") };
}

/** Yields a file's local imports. Missing ones are included, so that their creation is noticed. */
function* importedBy(file: string, text: string, resolver: Resolver): Generator<string> {
  const importer = realPathOf(file);
  for (const { specifier, kind } of importsIn(text)) {
    if (isBuiltin(specifier) || isProvidedPackage(specifier)) continue;
    const found = resolver.resolveLocal(specifier, importer, kind);
    if (found) yield found;
    else yield* resolver.expectedFiles(specifier, importer);
  }
}

function textOf(file: string): string | undefined {
  try {
    const stats = statSync(file);
    if (!stats.isFile()) return undefined;
    return stats.size > maxFileBytes ? `${stats.mtimeMs}` : readFileSync(file, "utf8");
  } catch {
    return undefined;
  }
}
