// The pure decision on where the sessions of a dead worker run next. Any of them may have caused the
// death, so they are spread over new workers until the cause is alone. Only a death that a session had
// alone counts against it, so one bad chart can neither fail its neighbours nor put them on hold.

/**
 * The most workers that the sessions of one dead worker are spread over. Up to this many are each
 * retried alone. More go in groups, since a process for each of a thousand would exhaust the machine.
 */
export const maxRetryWorkers = 8;

/** `pooled` go back to the pool. Each of `groups` gets a worker that takes no other session. */
export type RetryPlan<Session> = { pooled: Session[]; groups: Session[][] };

/**
 * `sharedDeaths` already counts this death. A kill from outside, as by an operator, is not held against
 * the sessions the first time. It is the second time, because the kernel kills from outside too, when a
 * chart has taken all the memory.
 */
export function planRetries<Session extends { sharedDeaths: number }>(
  sessions: Session[],
  isFromOutside: boolean,
): RetryPlan<Session> {
  const isSuspect = ({ sharedDeaths }: Session): boolean => !isFromOutside || sharedDeaths > 1;
  const suspects = sessions.filter(isSuspect);
  const count = Math.min(suspects.length, maxRetryWorkers);
  return {
    pooled: sessions.filter((each) => !isSuspect(each)),
    groups: Array.from({ length: count }, (_, group) =>
      suspects.filter((_, nth) => nth % count === group),
    ),
  };
}
