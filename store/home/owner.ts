// Root may write in any home, but the files that it makes there are root's, and would lock the home's
// owner out. Whatever creates a file in a home calls `expectOwner` first. Root may still read.
import { rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { LogosError } from "../../protocol/errors.ts";

/** For each home that has been tried, the user that its disk gives this process's files to. */
const ownersOfNewFiles = new Map<string, number>();

/** The user whose home this is, if this process is root and its files would not be that user's. */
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

/** It goes by a file that Logos made, since a container's root is often given another user's volume. */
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

/** NFS, CIFS and a virtual machine's shared folders may give all of root's files to another user. */
function ownerOfNewFiles(home: string): number | undefined {
  if (ownersOfNewFiles.has(home)) return ownersOfNewFiles.get(home);
  const probe = join(home, `owner.${process.pid}`);
  try {
    writeFileSync(probe, "", { flag: "wx" });
    ownersOfNewFiles.set(home, statSync(probe).uid);
    rmSync(probe);
  } catch {
    // On a disk that is full or read-only, root is taken to be root.
  }
  return ownersOfNewFiles.get(home);
}
