// Decides which files the loader leaves to Node. Plain JavaScript runs fastest there, and exactly as
// it was written. But Node then loads all that such a file imports, with a module cache of its own,
// so a file is left to it only if none of those needs the loader or has been run by the loader.
import { readFileSync } from "node:fs";
import { isBuiltin } from "node:module";
import { extname } from "node:path";
import { messageOf, systemCode } from "../../protocol/errors.ts";
import { isInstalled, packageOf, realPathOf } from "./files.ts";
import { type ModuleProvider, resolveFrom } from "./provided.ts";
import { isPath, literalPath, type Resolver } from "./resolver.ts";
import { type ImportKind, importsIn } from "./scan.ts";

interface NativeCheckDeps {
  resolver: Resolver;
  provider: ModuleProvider;
  isTranspiled(file: string): boolean;
}

const needsTranspiling = /\.([cm]?tsx?|jsx)$/;
const javaScript = /\.[cm]?js$/;
const moduleSyntax =
  /([\s;]|^)(import[\s\w*,{}]*from|import\s*["'*{]|export\b\s*([*{]|default|class|type|function|const|var|let|async function)|import\.meta\b)/m;

/** The files that Node would run if it were given `file`, or nothing if the loader must run it. */
export function nativeFilesOf(
  file: string,
  kind: ImportKind,
  deps: NativeCheckDeps,
): Set<string> | undefined {
  if (!suitsNode(file, kind)) return undefined;
  const files = new Set([file]);
  for (const importer of files) {
    if (needsTranspiling.test(importer) || deps.isTranspiled(importer)) return undefined;
    if (isInstalled(importer) || !javaScript.test(importer)) continue;
    const imported = localImportsOf(importer, deps);
    if (!imported) return undefined;
    for (const each of imported) files.add(each);
  }
  return files;
}

function suitsNode(file: string, kind: ImportKind): boolean {
  const extension = extname(file);
  if (extension !== ".js" && extension !== ".mjs") return !needsTranspiling.test(file);
  if (extension === ".mjs" || packageOf(file)?.manifest.type === "module") return kind === "import";
  return !moduleSyntax.test(readFileSync(file, "utf8"));
}

/** The user's files that `file` imports, or nothing if Node would not find one of its imports. */
function localImportsOf(
  file: string,
  { resolver, provider }: NativeCheckDeps,
): string[] | undefined {
  const text = readFileSync(file, "utf8");
  if (text.includes("import.meta.env.")) return undefined;
  const files: string[] = [];
  for (const { specifier, kind } of importsIn(text)) {
    if (isBuiltin(specifier)) continue;
    const provided = provider(specifier);
    const local = provided ? undefined : resolver.resolveLocal(specifier, file, kind);
    if (!provided && !local) continue;
    // Node's `import` takes a path as it is spelt, with no guess at an extension.
    const exact = kind === "import" && isPath(specifier);
    if (exact ? local !== literalPath(specifier, file) : !resolveFrom(file, specifier)) return;
    if (local) files.push(realPathOf(local));
  }
  return files;
}

/**
 * Whether Node failed for want of something that the loader has, such as an import with no extension
 * in a package. After any other error the file must not be tried again, or it would run twice.
 */
export function isLoaderNeeded(file: string, error: unknown): boolean {
  if (extname(file) && !javaScript.test(file)) return false;
  const codes = /MODULE_NOT_FOUND|^ERR_(UNKNOWN_FILE|UNSUPPORTED|IMPORT|REQUIRE|PACKAGE)_/;
  if (error instanceof SyntaxError) return !/\bJSON\b/.test(messageOf(error));
  if (error instanceof ReferenceError)
    return /^(require|module|exports|__dirname|__filename) is not/.test(error.message);
  return codes.test(systemCode(error));
}
