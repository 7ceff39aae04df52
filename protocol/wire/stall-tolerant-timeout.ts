/**
 * Runs `expire` after `ms`, unless the returned function is called first. Pending input is read
 * before `expire` runs, so that a stall of this process is not blamed on its peer.
 */
export function stallTolerantTimeout(ms: number, expire: () => void): () => void {
  let immediate: NodeJS.Immediate | undefined;
  const timer = setTimeout(() => {
    immediate = setImmediate(expire);
  }, ms);
  return () => {
    clearTimeout(timer);
    clearImmediate(immediate);
  };
}
