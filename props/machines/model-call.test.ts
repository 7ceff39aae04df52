import { test } from "vitest";
import { sim } from "../sim/bundle.ts";
import { drive, expectSound } from "./expect-sound.ts";

const machine = sim.retryMachine;
const errors = {
  overloaded: new sim.Retryable("overloaded"),
  "told to wait an hour": new sim.Retryable("rate limit", 3_600_000),
  refused: new Error("refused"),
};

const walk = {
  machine,
  input: { error: errors.overloaded, maxRetries: 2 },
  memory: ({ context }) => context.retries,
  moves: (_, own) => [
    { cause: "answered", type: own(/done/), output: {} },
    ...Object.entries(errors).map(([cause, error]) => ({ cause, type: own(/error/), error })),
    { cause: "time passes", type: own(/after/) },
    { cause: "abort", type: "abort" },
  ],
};

const run = (path, net) =>
  net.run(() => {
    const pending = {};
    const attempt = () =>
      new Promise((resolve, reject) => Object.assign(pending, { resolve, reject }));
    const actor = sim.xstate.createActor(machine, {
      input: { ...walk.input, attempt, onRetry() {} },
    });
    return drive(actor, path, net, (cause) => {
      if (cause === "answered") pending.resolve({});
      if (cause === "abort") actor.send({ type: "abort" });
      if (cause in errors) pending.reject(errors[cause]);
    });
  });

test("a model call", () => expectSound(machine, [[walk, run]]));
