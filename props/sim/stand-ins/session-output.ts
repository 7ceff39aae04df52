/** A simulated process prints nothing, so there is no output to route. */
export function routeSessionOutput(): <T>(session: string, work: () => T) => T {
  return (_, work) => work();
}
