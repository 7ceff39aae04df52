import { runPromise as runReally } from "../../../actors/chart/effects.ts";
import { runUserCode } from "../machine/user-code.ts";

export * from "../../../actors/chart/effects.ts";

/** A chart's own promise actor is the user's code, and may wait for something outside the simulation. */
export const runPromise: typeof runReally = (logic, call, cancelToken) =>
  runUserCode(`The actor "${call.name}"`, () => runReally(logic, call, cancelToken));
