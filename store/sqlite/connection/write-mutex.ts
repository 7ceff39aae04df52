// A second lock around each transaction on a file that several processes write. SQLite's own lock
// is dropped if user code in the same process closes the file, which an asynchronous read can do in
// the middle of a commit. Another writer would then write to the same place in the WAL.
//
// This lock is the name of a socket in Linux's abstract namespace. No read of the home can drop it,
// and the kernel frees it when its process dies. Nothing is ever sent over the socket.
import { createServer } from "node:net";
import { systemCode } from "../../../protocol/errors.ts";
import { busyError } from "./lock-wait.ts";

/** Versions of Node pad a shorter name in different ways, and must all use the same one. */
const nameLength = 107;

let isAvailable = process.platform === "linux";

/**
 * Takes the lock of the file with this `fileIdentity`, and returns the function that releases it.
 * Throws as SQLite does if the lock is taken. Returns undefined on a system with no such lock.
 */
export function takeWriteMutex(identity: string): (() => void) | undefined {
  if (!isAvailable) return undefined;
  const server = createServer((socket) => socket.destroy());
  server.on("error", (error) => {
    if (/^(EPERM|EACCES|EINVAL|EAFNOSUPPORT|ENOENT)$/.test(systemCode(error))) isAvailable = false;
  });
  // With `exclusive`, the name is bound before `listen` returns.
  server.listen({ path: `\0logos-${identity}`.padEnd(nameLength, "-"), exclusive: true });
  if (!server.listening) throw busyError();
  return () => void server.close();
}
