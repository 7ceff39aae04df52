// A file that a writer keeps open between commits, which is its mirror or its high-water mark. One
// process may have thousands of writers, so only the files that were opened last stay open.
import { closeSync } from "node:fs";
import { BoundedMap } from "../../../protocol/async/bounded-map.ts";

const maxOpenFiles = 128;

const descriptors = new BoundedMap<KeptFile, number>(maxOpenFiles, [], (_, fd) => closeSync(fd));

export class KeptFile {
  /** Returns the descriptor, from `open` if there is none. It may be closed by the next such call. */
  descriptor(open: () => number): number {
    let fd = descriptors.get(this);
    if (fd === undefined) {
      fd = open();
      descriptors.set(this, fd);
    }
    return fd;
  }

  close(): void {
    const fd = descriptors.get(this);
    descriptors.delete(this);
    if (fd !== undefined) closeSync(fd);
  }
}
