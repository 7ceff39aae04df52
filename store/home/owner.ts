// Root may write in any home, but the files that it creates there are root's, and would lock the
// home's owner out. Whatever creates a file in a home calls `assertOwner` first. Root may still
// read.
import { rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { LogosError } from "../../protocol/errors.ts";

/**
 * The user that each home's file system assigns this process's new files to, once that has been
 * probed.
 */
const ownersOfNewFiles = new Map<string, number>();

/**
 * Returns the home's owner, if this process is root and its new files would not belong to that
 * user.
 */
export function otherOwnerOf(home: string): number | undefined {
  if (process.geteuid?.() !== 0) return undefined;
  const owner = ownerOf(home);
  return owner && owner !== ownerOfNewFiles(home) ? owner : undefined;
}

export function assertOwner(home: string): void {
  const owner = otherOwnerOf(home);
  if (owner === undefined) return;
  throw new LogosError(
    "bad_usage",
    `${home} belongs to the user ${owner}, who could not use the files that root would make there. ` +
      `Run this as that user, with \`sudo -u '#${owner}'\`, or give the home to root with \`chown -R root\`.`,
  );
}

/**
 * Returns the owner of a file that Logos created. The folder is no guide, since a container's root
 * is often given another user's volume.
 */
function ownerOf(home: string): number | undefined {
  for (const name of ["supervisor.lock", ".gitignore"]) {
    try {
      return statSync(join(home, name)).uid;
    } catch {
      // A home that has never run has no lock, and one in a folder of the user's has no .gitignore.
    }
  }
  return undefined;
}

/**
 * Finds out by creating a file, because NFS, CIFS and a virtual machine's shared folders may assign
 * root's files to another user.
 */
function ownerOfNewFiles(home: string): number | undefined {
  if (ownersOfNewFiles.has(home)) return ownersOfNewFiles.get(home);
  const probe = join(home, `owner.${process.pid}`);
  try {
    writeFileSync(probe, "", { flag: "wx" });
    ownersOfNewFiles.set(home, statSync(probe).uid);
    rmSync(probe);
  } catch {
    // The disk is full or read-only, so assume that root's files belong to root.
  }
  return ownersOfNewFiles.get(home);
}
