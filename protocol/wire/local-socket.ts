// The cheaper way to a Node provider's endpoint: a Unix socket in Linux's abstract namespace. A call
// over it takes about a third less time than over a WebSocket. Like a loopback port, it is open to
// every process on the machine, so its peers must show the token too.

export const hasLocalSockets = process.platform === "linux";

/** Versions of Node pad a shorter path in different ways, and must all use the same one. */
const pathLength = 107;

export function abstractPath(name: string): string {
  return `\0logos-${name}`.padEnd(pathLength, "-");
}

/** Returns the path for the `socket` of a row. The prefix keeps a row from naming any other socket. */
export function localSocketPath(name: string): string {
  return abstractPath(`link-${name}`);
}
