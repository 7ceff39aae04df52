// What the `files` plugin keeps from the model, though it is inside the plugin's folder: Logos's
// home, the files that hold secrets, and copies of either. `Folder` asks this about every path.
import { existsSync, readFileSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { secretFilesOf } from "../../store/home/secret-files.ts";
import { real, statOf, within } from "./paths.ts";

/** Logos reads no larger file of variables. */
const maxSecretBytes = 1024 * 1024;

/** As they are at one moment, so each call of a tool makes its own. All paths are real ones. */
export class Secrets {
  readonly #root: string;
  readonly #home: string;
  readonly #files: string[];
  #contents: Buffer[] | undefined;

  constructor(root: string, home: string) {
    this.#root = root;
    this.#home = home;
    // A file of secrets may be a link, and then both the link and its target are hidden.
    this.#files = secretFilesOf(home).flatMap((file) => {
      try {
        return [join(real(dirname(file)), basename(file)), real(file)];
      } catch {
        // A path that cannot be followed leads to nothing that a tool could read.
        return [];
      }
    });
  }

  /** Why the path is hidden, as the end of a sentence about it. Undefined if it is not. */
  reasonToHide(path: string): string | undefined {
    if (within(this.#home, path) || this.#isInAnotherHome(path)) return "is Logos's own data";
    const isSecret = this.#files.includes(path) || this.#isEnvVariant(path) || this.#isCopy(path);
    return isSecret ? "holds secrets, which these tools do not touch" : undefined;
  }

  /** Why a folder may not be moved or deleted, which would take something hidden with it. */
  reasonToKeep(path: string): string | undefined {
    if (within(path, this.#home)) return "holds Logos's own data";
    const holdsSecret = this.#files.some((file) => within(path, file) && existsSync(file));
    return holdsSecret ? "holds a file of secrets" : undefined;
  }

  /** A file such as `.env.local` beside the project's `.env`, unless it is a template. */
  #isEnvVariant(path: string): boolean {
    const isVariant = /^\.env\.(?!(example|sample|template)$)/.test(basename(path));
    return isVariant && this.#files.includes(join(dirname(path), ".env"));
  }

  /** A backup of the home, or another project's. */
  #isInAnotherHome(path: string): boolean {
    if (path === this.#root || !within(this.#root, path)) return false;
    const isHome = ["supervisor.lock", "token"].every((name) => existsSync(join(path, name)));
    return isHome || this.#isInAnotherHome(dirname(path));
  }

  /** A hard link is found in the same way. */
  #isCopy(path: string): boolean {
    const size = sizeOf(path);
    // A link to a secret shows nothing until it is followed.
    if (!size || statOf(path)?.isSymbolicLink()) return false;
    this.#contents ??= [...this.#files, join(this.#home, "token")]
      .filter(sizeOf)
      .flatMap((file) => contentsOf(file) ?? []);
    const alike = this.#contents.filter(({ length }) => length === size);
    const own = alike.length > 0 && contentsOf(path);
    return !!own && alike.some((secret) => secret.equals(own));
  }
}

/** Zero for whatever cannot be a file of secrets. */
function sizeOf(path: string): number {
  try {
    const stats = statSync(path);
    return stats.isFile() && stats.size <= maxSecretBytes ? stats.size : 0;
  } catch {
    return 0;
  }
}

/** Undefined if this process may not read it, in which case no tool can. */
function contentsOf(path: string): Buffer | undefined {
  try {
    return readFileSync(path);
  } catch {
    return undefined;
  }
}
