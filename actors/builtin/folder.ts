import { lstatSync, readlinkSync, realpathSync, type Stats } from "node:fs";
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from "node:path";
import { systemCode } from "../../protocol/errors.ts";

/** A place in the folder, with no link left on the way to it. `name` uses `/`, and the top is ".". */
export type Spot = { name: string; path: string };

const maxLinks = 40;
const absent = /^(ENOENT|ENOTDIR|ENAMETOOLONG)$/;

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

  /** What a path leads to, through a link at its end too. It need not exist. */
  target(given: string): Spot {
    return this.#spot(given, real(this.#absolute(given)));
  }

  /** The entry that a path names, which may itself be a link. Never the folder, or Logos's home. */
  entry(given: string): Spot {
    const absolute = this.#absolute(given);
    const spot = this.#spot(
      given,
      absolute === this.#root ? absolute : join(real(dirname(absolute)), basename(absolute)),
    );
    // Resolved where it can be, since on some systems several spellings name one entry.
    const found = statOf(spot.path)?.isSymbolicLink() ? spot : this.#spot(given, real(spot.path));
    if (found.name === ".") throw new Error("the folder itself cannot be changed");
    if (within(found.path, this.#home)) throw new Error(`${show(given)} holds Logos's own data`);
    return found;
  }

  /** Where a recorded name is. Undefined if a link has since been put on the way to it. */
  recorded(name: string): string | undefined {
    const path = join(this.#root, name);
    return within(this.#root, path) && real(dirname(path)) === dirname(path) ? path : undefined;
  }

  hides(path: string): boolean {
    return path === this.#home;
  }

  #absolute(given: string): string {
    if (given.includes("\0")) throw new Error("a path cannot hold a NUL character");
    const absolute = resolve(this.#root, given);
    const aliased = within(this.#given, absolute) && !within(this.#root, absolute);
    const path = aliased ? join(this.#root, relative(this.#given, absolute)) : absolute;
    // Before the disk is asked, so that no error can tell what is outside.
    return this.#spot(given, path).path;
  }

  #spot(given: string, path: string): Spot {
    if (!within(this.#root, path)) throw new Error(`${show(given)} leads outside the folder`);
    if (within(this.#home, path)) throw new Error(`${show(given)} is Logos's own data`);
    return { name: relative(this.#root, path).split(sep).join("/") || ".", path };
  }
}

/** Of the entry itself, and undefined if there is none. */
export function statOf(path: string): Stats | undefined {
  try {
    return lstatSync(path);
  } catch (error) {
    if (absent.test(systemCode(error))) return undefined;
    throw error;
  }
}

export function show(name: string): string {
  return JSON.stringify(name.slice(0, 200));
}

/** As `realpath`, but it goes on through what does not exist: a write would create that. */
function real(path: string, links = 0): string {
  try {
    return realpathSync.native(path);
  } catch (error) {
    if (!absent.test(systemCode(error)) || links > maxLinks) throw error;
  }
  const here = join(real(dirname(path), links), basename(path));
  if (!statOf(here)?.isSymbolicLink()) return here;
  return real(resolve(dirname(here), readlinkSync(here)), links + 1);
}

function within(outer: string, inner: string): boolean {
  const way = relative(outer, inner);
  return way !== ".." && !way.startsWith(`..${sep}`) && !isAbsolute(way);
}
