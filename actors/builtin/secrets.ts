// What the `files` plugin keeps from the model, though it is inside the plugin's folder: Logos's
// home, the files that hold secrets, and copies of either. `Folder` asks this about every path.
import { existsSync, readFileSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { secretFilesOf, signInLock } from "../../store/home/secret-files.ts";
import { isWithin, resolveLinks, statOf } from "./paths.ts";

/** Logos reads no larger file of variables. */
const maxSecretBytes = 1024 * 1024;

/** A snapshot of what is secret, so each tool call makes its own. All paths must be real paths. */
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
        return [join(resolveLinks(dirname(file)), basename(file)), resolveLinks(file)];
      } catch {
        // A path that cannot be followed leads to nothing that a tool could read.
        return [];
      }
    });
  }

  /**
   * Returns why the path is hidden, as the end of a sentence about it, or undefined if it is not.
   */
  reasonToHide(path: string): string | undefined {
    if (isWithin(this.#home, path) || this.#isInAnotherHome(path)) return "is Logos's own data";
    // A listed path may be a folder, such as that of an MCP server's `ownerSecrets`.
    const isListed = this.#files.some((listed) => isWithin(listed, path));
    const isSecret = isListed || this.#isEnvVariant(path) || this.#isCopy(path);
    return isSecret ? "holds secrets, which these tools do not touch" : undefined;
  }

  /** Returns why a folder may not be moved or deleted: it would take something hidden with it. */
  reasonToKeep(path: string): string | undefined {
    if (isWithin(path, this.#home)) return "holds Logos's own data";
    const holdsSecret = this.#files.some((file) => isWithin(path, file) && existsSync(file));
    return holdsSecret ? "holds a file of secrets" : undefined;
  }

  /**
   * Whether the path is a file such as `.env.local` beside the project's `.env`, and no template.
   */
  #isEnvVariant(path: string): boolean {
    const isVariant = /^\.env\.(?!(example|sample|template)$)/.test(basename(path));
    return isVariant && this.#files.includes(join(dirname(path), ".env"));
  }

  /** Whether the path is inside a backup of the home, or another project's home. */
  #isInAnotherHome(path: string): boolean {
    if (path === this.#root || !isWithin(this.#root, path)) return false;
    const isHome = ["supervisor.lock", "token"].every((name) => existsSync(join(path, name)));
    // A home on which only `logos login` has run has neither of those files.
    return isHome || existsSync(join(path, signInLock)) || this.#isInAnotherHome(dirname(path));
  }

  /** Whether the file has the same contents as a secret. This also catches a hard link. */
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

/** Returns a file's size, or zero for whatever cannot be a file of secrets. */
function sizeOf(path: string): number {
  try {
    const stats = statSync(path);
    return stats.isFile() && stats.size <= maxSecretBytes ? stats.size : 0;
  } catch {
    return 0;
  }
}

/** Returns undefined if this process may not read the file, in which case no tool can. */
function contentsOf(path: string): Buffer | undefined {
  try {
    return readFileSync(path);
  } catch {
    return undefined;
  }
}
