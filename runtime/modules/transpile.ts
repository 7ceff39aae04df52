// Turns a user's file into the body of a function that the loader can call, and caches the result.
// A chart's digest includes the text of some of its functions. So a change to what is generated
// here makes stored sessions look as if their charts had been edited.
import { createHash } from "node:crypto";
import { mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import {
  type ClassOptions,
  classCheckPlugin,
  classOptionsOf,
  lowerClasses,
} from "./class-syntax.ts";
import { jitiAt, jitiVersion } from "./jiti.ts";
import type { ImportKind } from "./scan.ts";
import type { Tsconfig } from "./tsconfig.ts";

interface SourceFile {
  file: string;
  text: string;
  /** With "import", the body awaits its imports and may use `await` itself. */
  kind: ImportKind;
  /** `tsconfig` is called only for a file whose syntax depends on the `tsconfig.json`. */
  tsconfig(): Tsconfig | undefined;
}

/** What the `tsconfig.json` says of the syntax that a file has. */
type Options = { pragmas?: string; classes?: ClassOptions };

/** The names that the generated code expects to be given, in order. */
export const parameters =
  "exports, require, module, __filename, __dirname, jitiImport, jitiESMResolve, __importMeta";

/** Raise this when the same input would be transpiled differently, so that caches are not used. */
const revision = 1;
const errorPrefix = "exports.__JITI_ERROR__ = ";

/**
 * Transpiles a file. Lines keep their numbers, so stack traces need no source map, except in the
 * files that `class-syntax.ts` sends through esbuild.
 */
export function transpile(source: SourceFile, cacheFolder: string): string {
  const { file, text, kind, tsconfig } = source;
  const options: Options = {
    pragmas: /\.[jt]sx$/.test(file) ? jsxPragmas(tsconfig()) : undefined,
    classes: /\bclass\b/.test(text) ? classOptionsOf(tsconfig()) : undefined,
  };
  const cacheFile = join(cacheFolder, `${basename(file).slice(-80)}.${hashOf([file, kind])}.js`);
  const stamp = `\n// ${hashOf([revision, jitiVersion(), options, text])}`;
  const cached = readCache(cacheFile);
  if (cached?.endsWith(stamp)) return cached;
  const code = generate(source, options);
  writeCache(cacheFile, code + stamp);
  return code;
}

function generate({ file, text, kind }: SourceFile, { pragmas, classes }: Options): string {
  const ts = /\.[cm]?tsx?$/.test(file);
  const jsx = pragmas !== undefined;
  const prepared = (pragmas ?? "") + text.replace(/^#!/, "//");
  const babel = (source: string, plugins: object[]): string =>
    jitiAt(file).transform({
      filename: file,
      source,
      ts,
      jsx,
      async: kind === "import",
      babel: { plugins: [importMetaPlugin, ...plugins] },
    });
  let code = babel(prepared, ts && classes ? [classCheckPlugin(classes)] : []);
  if (classes && code.startsWith(errorPrefix)) {
    const lowered = lowerClasses(prepared, ts ? (jsx ? "tsx" : "ts") : "jsx", classes);
    code = babel(lowered ?? prepared, []);
  }
  if (!code.startsWith(errorPrefix)) return code;
  const { line, column, code: name, message } = JSON.parse(code.slice(errorPrefix.length));
  throw new SyntaxError(`${name}: ${message} ${file}:${line}:${column}`);
}

/** Babel and esbuild read these comments. They come first so that the file's own take precedence. */
function jsxPragmas(tsconfig: Tsconfig | undefined): string {
  const { jsx, jsxImportSource, jsxFactory, jsxFragmentFactory } = tsconfig?.options ?? {};
  const pragmas = jsx?.startsWith("react-jsx")
    ? { jsxRuntime: "automatic", jsxImportSource }
    : { jsx: jsxFactory, jsxFrag: jsxFragmentFactory };
  return Object.entries(pragmas)
    .map(([name, value]) => (value ? `/** @${name} ${value} */` : ""))
    .join("");
}

type BabelPath = { node: { meta: { name: string } }; replaceWith(node: object): void };

/** jiti replaces `import.meta.url` and the like, but not `import.meta` when it stands alone. */
const importMetaPlugin = {
  visitor: {
    MetaProperty(path: BabelPath): void {
      if (path.node.meta.name !== "import") return;
      path.replaceWith({ type: "Identifier", name: "__importMeta" });
    },
  },
};

function hashOf(parts: unknown[]): string {
  return createHash("sha256").update(JSON.stringify(parts)).digest("hex").slice(0, 16);
}

function readCache(file: string): string | undefined {
  try {
    return readFileSync(file, "utf8");
  } catch {
    return undefined;
  }
}

function writeCache(file: string, code: string): void {
  // Two versions of a plugin load side by side in a swap, so the file is replaced in one step.
  const draft = `${file}.${process.pid}`;
  try {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(draft, code);
    renameSync(draft, file);
  } catch {
    // A full or read-only disk only makes the next start slower.
  }
}
