// jiti's Babel knows only legacy decorators on classes, methods and parameters, and takes no notice
// of `useDefineForClassFields`. A file whose classes need more goes through esbuild first, as it
// would under tsx. No other file does, because esbuild keeps neither lines nor the text of functions.
import { createRequire } from "node:module";
import type { Tsconfig } from "./tsconfig.ts";

export type ClassOptions = { experimentalDecorators: boolean; useDefineForClassFields: boolean };

/** With no `tsconfig.json`, decorators are the legacy kind, on which existing plugins depend. */
export function classOptionsOf(tsconfig: Tsconfig | undefined): ClassOptions {
  const options =
    tsconfig && !tsconfig.problem ? tsconfig.options : { experimentalDecorators: true };
  const beforeEs2022 = /^es([356]|201\d|202[01])$/i.test(options.target ?? "");
  return {
    experimentalDecorators: options.experimentalDecorators ?? false,
    useDefineForClassFields: options.useDefineForClassFields ?? !beforeEs2022,
  };
}

/** The parts of Babel's syntax tree that are read here. */
type Member = {
  type: string;
  decorators?: unknown[];
  params?: { type: string }[];
  value?: unknown;
  declare?: boolean;
};
type ClassNode = { decorators?: unknown[]; superClass?: unknown; body: { body: Member[] } };
type BabelFile = { path: { traverse(visitor: { Class(path: { node: ClassNode }): void }): void } };

/** A Babel plugin that fails the transform if Babel would get one of the file's classes wrong. */
export function classCheckPlugin(options: ClassOptions): object {
  const Class = ({ node }: { node: ClassNode }): void => {
    if (needsEsbuild(node, options)) throw new Error("A class cannot be transpiled.");
  };
  return { pre: ({ path }: BabelFile) => path.traverse({ Class }) };
}

function needsEsbuild(node: ClassNode, options: ClassOptions): boolean {
  const members = node.body.body;
  const fields = members.filter(({ type }) => type === "ClassProperty");
  const unsupported = options.experimentalDecorators ? fields : [node, ...members];
  if (unsupported.some(({ decorators }) => decorators?.length)) return true;
  if (options.useDefineForClassFields) return false;
  // A field with no value would erase what the base class set, and one with a value would be
  // computed before the constructor's parameter properties.
  const parameters = members.flatMap(({ params = [] }) => params);
  const hasParameterProperty = parameters.some(({ type }) => type === "TSParameterProperty");
  return fields.some(({ value, declare }) =>
    value ? hasParameterProperty : node.superClass && !declare,
  );
}

/** Returns JavaScript with no types or decorators, or undefined if `source` has a syntax error. */
export function lowerClasses(
  source: string,
  loader: "ts" | "tsx" | "jsx",
  options: ClassOptions,
): string | undefined {
  const esbuild = loadEsbuild();
  try {
    return esbuild.transformSync(source, {
      loader,
      keepNames: true,
      supported: { decorators: false },
      tsconfigRaw: { compilerOptions: options },
    }).code;
  } catch {
    return undefined;
  }
}

/**
 * esbuild reads this variable as it loads, and then runs its program once for each transform. It
 * would otherwise keep a thread and a child process for as long as the plugin runs.
 */
function loadEsbuild(): typeof import("esbuild") {
  const before = process.env.ESBUILD_WORKER_THREADS;
  process.env.ESBUILD_WORKER_THREADS = "0";
  try {
    return createRequire(import.meta.url)("esbuild");
  } finally {
    if (before === undefined) delete process.env.ESBUILD_WORKER_THREADS;
    else process.env.ESBUILD_WORKER_THREADS = before;
  }
}
