// Runs a user's file and the files that it imports, each of them once. Node's own loader cannot be
// taught TypeScript on Node 20 without a worker thread, which would slow every restart. jiti's keeps
// the first value that it reads of each export, so only its transpiler is used.

import { readFileSync } from "node:fs";
import { createRequire, isBuiltin, Module } from "node:module";
import { dirname } from "node:path";
import { pathToFileURL } from "node:url";
import { runInThisContext } from "node:vm";
import { importNatively, isInstalled, realPathOf } from "./files.ts";
import { namespaceOf } from "./namespace.ts";
import { isLoaderNeeded, nativeFilesOf } from "./native.ts";
import { type ModuleProvider, providerFor } from "./provided.ts";
import { isPath, Resolver } from "./resolver.ts";
import { rememberRun } from "./run-files.ts";
import type { ImportKind } from "./scan.ts";
import { parameters, transpile } from "./transpile.ts";

/** A file that the loader has transpiled, and has begun to run. */
class TranspiledModule extends Module {
  readonly imports = new Set<TranspiledModule>();
  /** Settles when the file's top level has finished, if it was imported and not required. */
  finished: Promise<unknown> | undefined;
}

/** `query` is the "?v=2" of an import, which asks for another instance of the file. */
type Target = { file: string; query: string };

/** What a simulation gives a user's files in place of some globals and some modules. */
export interface Substitutes {
  globals: Record<string, unknown>;
  modules: Map<string, object>;
}

/** Node's `require()` reads this too, so CommonJS files see the same instances. */
const sharedCache = createRequire(import.meta.url).cache;
/** The files that Node has run for any loader in this process. */
const nativeFiles = new Set<string>();

export class Loader {
  /** The entry's real path. */
  readonly entry: string;
  /** The files that this loader has transpiled. */
  readonly files = new Set<string>();
  readonly #cacheFolder: string;
  readonly #modules: NodeJS.Dict<NodeJS.Module>;
  /** A file whose import failed gives the same error to later imports, and is not run again. */
  readonly #failures = new Map<string, unknown>();
  readonly #resolver: Resolver;
  readonly #provider: ModuleProvider;
  readonly #substitutes: Substitutes | undefined;

  /** With `afresh`, files that an earlier loader has transpiled are run again. */
  constructor(entry: string, cacheFolder: string, afresh: boolean, substitutes?: Substitutes) {
    this.#substitutes = substitutes;
    this.entry = realPathOf(entry);
    this.#cacheFolder = cacheFolder;
    this.#modules = afresh ? Object.create(null) : sharedCache;
    this.#resolver = new Resolver(entry);
    this.#provider = providerFor([...new Set([this.entry, entry])]);
  }

  /** Runs the entry, or `text` in its place, and gives its namespace. */
  async load(text?: string): Promise<unknown> {
    const module = this.#run({ file: this.entry, query: "" }, "import", undefined, text);
    await module.finished;
    return namespaceOf(module.exports);
  }

  async #import(specifier: string, importer: TranspiledModule): Promise<unknown> {
    const substitute = this.#substitutes?.modules.get(specifier);
    if (substitute) return namespaceOf(substitute);
    if (isNodeOnly(specifier)) return namespaceOf(await importNatively(specifier));
    // The file runs only after this function has returned. By then its importer has `finished`,
    // for any other module to wait on.
    await Promise.resolve();
    const target = this.#find(specifier, importer, "import");
    if ("provided" in target) return namespaceOf(target.provided);
    const { file, query } = target;
    if (file.endsWith(".json")) return ranNatively([file], createRequire(file)(file));
    if (this.#failures.has(file + query)) throw this.#failures.get(file + query);
    const native = this.#nativeFilesOf(target, "import");
    try {
      const url = pathToFileURL(file).href + query;
      if (native) return namespaceOf(ranNatively(native, await importNatively(url)));
    } catch (error) {
      if (!isLoaderNeeded(file, error)) throw error;
    }
    const known = this.#transpiled(file + query);
    // In a cycle the module is waiting for its importer, which must take its exports as they are.
    const inCycle = known && !known.loaded && !importer.loaded && leadsTo(known, importer);
    const module = known ?? this.#run(target, "import", importer);
    importer.imports.add(module);
    if (!inCycle) await module.finished;
    return namespaceOf(module.exports);
  }

  #require(specifier: string, importer: TranspiledModule): unknown {
    const substitute = this.#substitutes?.modules.get(specifier);
    if (substitute) return substitute;
    const nodeRequire = createRequire(importer.filename);
    if (isNodeOnly(specifier)) return nodeRequire(specifier);
    const target = this.#find(specifier, importer, "require");
    if ("provided" in target) return namespaceOf(target.provided);
    const { file, query } = target;
    const native = this.#nativeFilesOf(target, "require");
    try {
      if (native) return ranNatively(native, nodeRequire(file));
    } catch (error) {
      if (!isLoaderNeeded(file, error)) throw error;
    }
    const module = this.#transpiled(file + query) ?? this.#run(target, "require", importer);
    return module.exports?.__esModule ? namespaceOf(module.exports) : module.exports;
  }

  #find(specifier: string, importer: Module, kind: ImportKind): Target | { provided: object } {
    const provided = this.#provider(specifier);
    if (typeof provided === "object") return { provided };
    const query = (isPath(specifier) && /\?[^/\\]*$/.exec(specifier)?.[0]) || "";
    const name = specifier.slice(0, specifier.length - query.length);
    const file = provided ?? this.#resolver.resolve(name, importer.filename, kind);
    return { file: realPathOf(file), query };
  }

  #transpiled(id: string): TranspiledModule | undefined {
    const module = this.#modules[id];
    return module instanceof TranspiledModule ? module : undefined;
  }

  #nativeFilesOf({ file, query }: Target, kind: ImportKind): Iterable<string> | undefined {
    if (this.#transpiled(file + query)) return undefined;
    // Node would give a file the real globals, and would keep it through a simulated restart.
    if (this.#substitutes && /\.[cm]?js$/.test(file) && !isInstalled(file)) return undefined;
    if (nativeFiles.has(file)) return [];
    const isTranspiled = (each: string): boolean => this.#transpiled(each) !== undefined;
    const deps = { resolver: this.#resolver, provider: this.#provider, isTranspiled };
    return nativeFilesOf(file, kind, deps);
  }

  #run(
    { file, query }: Target,
    kind: ImportKind,
    importer: TranspiledModule | undefined,
    text = readFileSync(file, "utf8"),
  ): TranspiledModule {
    this.files.add(file);
    rememberRun(file);
    const tsconfig = () => this.#resolver.tsconfigOf(file);
    const code = transpile({ file, text, kind, tsconfig }, this.#cacheFolder);
    const wrapped = `(${kind === "import" ? "async " : ""}function (${parameters}) { ${code}\n})`;
    const { globals = {} } = this.#substitutes ?? {};
    const options = { filename: file, displayErrors: false };
    const body = runInThisContext(
      `(${Object.keys(globals)}) => ${wrapped}`,
      options,
    )(...Object.values(globals));
    const id = file + query;
    const module = Object.assign(new TranspiledModule(id), { filename: file, path: dirname(file) });
    // Record the module and the import before the body runs, since a cycle looks them up meanwhile.
    this.#modules[id] = module;
    importer?.imports.add(module);
    const succeed = (): void => {
      module.loaded = true;
    };
    const fail = (error: unknown): never => {
      // Another loader in this process runs the file again, since it may have been mended.
      if (this.#modules[id] === module) delete this.#modules[id];
      if (kind === "import") this.#failures.set(id, error);
      throw error;
    };
    try {
      const running = body(...this.#argumentsFor(module));
      if (kind === "import") module.finished = running.then(succeed, fail);
      else succeed();
    } catch (error) {
      fail(error);
    }
    return module;
  }

  /** The values for the transpiler's `parameters`. */
  #argumentsFor(module: TranspiledModule): unknown[] {
    const { filename, path } = module;
    const nodeRequire = createRequire(filename);
    const pathOf = (specifier: string, kind: ImportKind): string => {
      const target = this.#find(specifier, module, kind);
      return "file" in target ? target.file : createRequire(import.meta.url).resolve(specifier);
    };
    const resolvePath = (specifier: string, options?: { paths?: string[] }): string =>
      options || isNodeOnly(specifier)
        ? nodeRequire.resolve(specifier, options)
        : pathOf(specifier, "require");
    const resolveUrl = (specifier: string): string => {
      if (isNodeOnly(specifier)) return specifier.includes(":") ? specifier : `node:${specifier}`;
      const url = pathToFileURL(filename);
      // As in Node, a path need not name a file that exists.
      const missing =
        isPath(specifier) && !this.#resolver.resolveLocal(specifier, filename, "import");
      return (missing ? new URL(specifier, url) : pathToFileURL(pathOf(specifier, "import"))).href;
    };
    const require = Object.assign((id: string) => this.#require(id, module), nodeRequire, {
      cache: this.#modules,
      resolve: Object.assign(resolvePath, { paths: nodeRequire.resolve.paths }),
    });
    module.require = require;
    const importModule = (specifier: string): Promise<unknown> => this.#import(specifier, module);
    const url = pathToFileURL(filename).href;
    const meta = { url, filename, dirname: path, resolve: resolveUrl, env: process.env };
    return [module.exports, require, module, filename, path, importModule, resolveUrl, meta];
  }
}

function isNodeOnly(specifier: string): boolean {
  return isBuiltin(specifier) || /^(node|data):/.test(specifier);
}

function ranNatively(files: Iterable<string>, exports: unknown): unknown {
  for (const file of files) {
    nativeFiles.add(file);
    rememberRun(file);
  }
  return exports;
}

/** Whether `from` is `to`, or imports it through any number of other modules. */
function leadsTo(from: TranspiledModule, to: TranspiledModule): boolean {
  const reached = new Set([from]);
  for (const module of reached) for (const each of module.imports) reached.add(each);
  return reached.has(to);
}
