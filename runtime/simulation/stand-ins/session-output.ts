/** A simulated process prints nothing, so there is no output to route. */
export function routeSessionOutput(): <T>(source: unknown, work: () => T) => T {
  return (_, work) => work();
}
