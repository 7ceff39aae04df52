import { expect } from "vitest";
import type { AnyActorRef, AnyStateMachine } from "xstate";
import { sim } from "../sim/bundle.ts";
import type { SimBus } from "../sim/bus.ts";
import { graphOf, type Path, stateOf, statesIn, type Walk, withoutRepeats } from "./walk.ts";

/** Runs a path on the implementation, and returns the states that it went through. */
type Run = (path: Path, net: SimBus) => Promise<string[]>;

/**
 * Expects that some walk reaches every state, that none is a dead end, and that each path runs as
 * walked.
 */
export async function expectSound(machine: AnyStateMachine, walks: [Walk, Run][]): Promise<void> {
  const entered = new Set<string>();
  for (const [walk, run] of walks) {
    const graph = await new sim.SimBus(0).run(async () => graphOf(walk));
    for (const state of graph.entered) entered.add(state);
    expect(graph.deadEnds).toEqual([]);
    for (const [i, path] of graph.paths.entries()) {
      const name = path.causes.join(", ");
      const states = await run(path, new sim.SimBus(i)).catch((cause) => {
        throw new Error(`This path could not be run: ${name}`, { cause });
      });
      expect(withoutRepeats(states).slice(0, path.states.length), name).toEqual(path.states);
    }
  }
  expect(statesIn(machine).filter((state) => !entered.has(state))).toEqual([]);
}

/** Starts an actor, and triggers each cause as soon as the one before it has had its effect. */
export async function drive(
  actor: AnyActorRef,
  { causes, after }: Path,
  net: SimBus,
  trigger: (cause: string) => unknown,
): Promise<string[]> {
  const states: string[] = [];
  let check = (): void => {};
  actor.subscribe(({ value }) => {
    states.push(stateOf(value));
    check();
  });
  actor.start();
  for (const [i, cause] of causes.entries()) {
    const expected = withoutRepeats(after.slice(0, i + 2)).length;
    net.machine.progress(70_000);
    await trigger(cause);
    await new Promise<void>((resolve) => {
      check = () => withoutRepeats(states).length >= expected && resolve();
      check();
    });
  }
  return states;
}
