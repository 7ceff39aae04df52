import { machine } from "../machine/machine.ts";

export { createHash, hash } from "node:crypto";

/** Returns a counter and not random bytes, since two steps of a schedule may have the same seed. */
export function randomBytes(length: number): Buffer {
  const bytes = Buffer.alloc(length);
  bytes.writeUInt32BE(machine.disk.nextPid());
  return bytes;
}
