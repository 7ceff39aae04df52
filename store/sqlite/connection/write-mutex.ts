// A second lock around each transaction on a file that several processes write. SQLite's own lock
// is dropped if user code in the same process closes the file, which an asynchronous read can do in
// the middle of a commit. Another writer would then write to the same place in the WAL.
//
// This lock is the name of a socket in Linux's abstract namespace. No read of the home can drop it,
// and the kernel frees it when its process dies. Nothing is ever sent over the socket.
import { createServer, type Server } from "node:net";
import { systemCode } from "../../../protocol/errors.ts";
import { abstractPath, hasLocalSockets } from "../../../protocol/wire/local-socket.ts";
import { busyError } from "./lock-wait.ts";

let isAvailable = hasLocalSockets;
/** A server that is not listening. Making one costs as much as taking the lock does. */
let spare: Server | undefined;

/**
 * Takes the lock of the file with this `fileIdentity`, and returns the function that releases it.
 * Throws as SQLite does if the lock is taken. Returns undefined on a system with no such lock.
 */
export function takeWriteMutex(identity: string): (() => void) | undefined {
  if (!isAvailable) return undefined;
  const server = spare ?? createLockServer();
  // With `exclusive`, the name is bound before `listen` returns.
  server.listen({ path: abstractPath(identity), exclusive: true });
  spare = server.listening ? undefined : server;
  if (!server.listening) throw busyError();
  return () => {
    server.close();
    spare = server;
  };
}

function createLockServer(): Server {
  return createServer((socket) => socket.destroy()).on("error", (error) => {
    if (/^(EPERM|EACCES|EINVAL|EAFNOSUPPORT|ENOENT)$/.test(systemCode(error))) isAvailable = false;
  });
}
