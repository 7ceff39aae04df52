/** For a command that stays until it is told to leave: aborts at the first Ctrl-C, TERM or HUP. */
export function interruption(): AbortController {
  const interrupt = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"])
    process.once(signal, () => interrupt.abort());
  return interrupt;
}
