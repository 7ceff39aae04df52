/**
 * Runs `expire` after `ms`, unless the returned function is called first. If it was this process
 * that stalled, what arrived meanwhile is read before the peer is blamed.
 */
export function stallTolerantTimeout(ms: number, expire: () => void): () => void {
  let lastLook: NodeJS.Immediate | undefined;
  const timer = setTimeout(() => {
    lastLook = setImmediate(expire);
  }, ms);
  return () => {
    clearTimeout(timer);
    clearImmediate(lastLook);
  };
}
