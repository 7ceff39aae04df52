import { existsSync } from "node:fs";
import { WriteConnection } from "./connection/write-connection.ts";
import { Layout } from "./layout.ts";

/** Whether some process is in the middle of a commit to one of the files that sessions share. */
export function isSharedFileLocked(home: string): boolean {
  const files = new Layout(home).sharedFiles.map(({ table }) => table);
  return files.filter(existsSync).some((file) => {
    const connection = WriteConnection.acquire(file, true);
    try {
      return connection.isLockedByAnother();
    } finally {
      connection.release();
    }
  });
}
