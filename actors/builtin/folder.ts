import { realpathSync } from "node:fs";
import { basename, dirname, join, relative, resolve, sep } from "node:path";
import { isWithin, resolveLinks, statOf } from "./paths.ts";
import { Secrets } from "./secrets.ts";

/**
 * A path in the folder, with its links resolved. `name` is relative, uses `/`, and is "." for the
 * top.
 */
export type ResolvedPath = { name: string; path: string };

/** The one folder that the `files` plugin may touch. Every path goes through here. */
export class Folder {
  readonly #given: string;
  readonly #root: string;
  readonly #home: string;

  constructor(root: string, home: string) {
    this.#given = root;
    this.#root = realpathSync.native(root);
    this.#home = realpathSync.native(home);
  }

  /** Resolves a path, following a link at its end too. The target need not exist. */
  target(given: string): ResolvedPath {
    const resolved = this.#resolve(given, resolveLinks(this.#absolute(given)));
    assertAllowed(given, this.secrets().reasonToHide(resolved.path));
    return resolved;
  }

  /**
   * Resolves a path without following a link at its end. Throws for the folder itself or a secret.
   */
  entry(given: string): ResolvedPath {
    const absolute = this.#absolute(given);
    const resolved = this.#resolve(
      given,
      absolute === this.#root
        ? absolute
        : join(resolveLinks(dirname(absolute)), basename(absolute)),
    );
    // Use the real path where possible, because on some systems several spellings name one entry.
    const found = statOf(resolved.path)?.isSymbolicLink()
      ? resolved
      : this.#resolve(given, resolveLinks(resolved.path));
    if (found.name === ".") throw new Error("the folder itself cannot be changed");
    const secrets = this.secrets();
    assertAllowed(given, secrets.reasonToHide(found.path) ?? secrets.reasonToKeep(found.path));
    return found;
  }

  /** Returns the path of a name in an anchor, or undefined if a parent has since become a link. */
  recorded(name: string): string | undefined {
    const path = join(this.#root, name);
    return isWithin(this.#root, path) && resolveLinks(dirname(path)) === dirname(path)
      ? path
      : undefined;
  }

  secrets(): Secrets {
    return new Secrets(this.#root, this.#home);
  }

  #absolute(given: string): string {
    if (given.includes("\0")) throw new Error("a path cannot hold a NUL character");
    const absolute = resolve(this.#root, given);
    const aliased = isWithin(this.#given, absolute) && !isWithin(this.#root, absolute);
    const path = aliased ? join(this.#root, relative(this.#given, absolute)) : absolute;
    // Check the path before touching the disk, so that no error reveals what is outside the folder.
    return this.#resolve(given, path).path;
  }

  #resolve(given: string, path: string): ResolvedPath {
    if (!isWithin(this.#root, path)) throw new Error(`${show(given)} leads outside the folder`);
    if (isWithin(this.#home, path)) throw new Error(`${show(given)} is Logos's own data`);
    return { name: relative(this.#root, path).split(sep).join("/") || ".", path };
  }
}

function assertAllowed(given: string, reason: string | undefined): void {
  if (reason) throw new Error(`${show(given)} ${reason}`);
}

export function show(name: string): string {
  return JSON.stringify(name.slice(0, 200));
}
