// `simulate` gives a test a whole system in its own process, with a clock that it moves. The system is
// Logos's own code on a simulated machine, in `system/`. This file is the handle that the test holds.

import { z } from "zod";
import type { ScriptedReply } from "../../actors/model/scripted.ts";
import { LogosError, toFailure } from "../../protocol/errors.ts";
import { checkSessionId } from "../../protocol/names.ts";
import { truncate } from "../../protocol/text/truncate.ts";
import { checkOptions } from "../config/options.ts";
import type { PlayedSession } from "../steps/played-session.ts";
import { repliesIn } from "../steps/replies.ts";
import { readSteps } from "../steps/step.ts";
import { describeEnd } from "../steps/trace.ts";
import { inOwnFolder, Project, simulationFields } from "./project.ts";
import type { SimulatedSystem } from "./system/system.ts";
import type { Simulation, SimulationOptions } from "./types.ts";

export const defaultSession = "test";

export async function startSimulation(given: SimulationOptions): Promise<Simulation> {
  const options = checkOptions(z.strictObject(simulationFields), given, "simulation");
  const project = await inOwnFolder(() => new Project(options));
  const replies = new Map<string, ScriptedReply[]>();
  let system: SimulatedSystem;
  try {
    system = await project.start(({ prompt, round }) =>
      replies.size > 0 ? (replies.get(prompt)?.[round] ?? "Done.") : undefined,
    );
    assertStubsExist(
      Object.keys(options.stubs),
      (await project.run(() => system.describe())).tools,
    );
  } catch (error) {
    await project.close();
    throw error;
  }
  let isClosed = false;
  const run = <T>(work: () => Promise<T>): Promise<T> =>
    isClosed
      ? Promise.reject(new LogosError("not_running", "The simulation was closed."))
      : project.run(work);
  const summaryOf = (session: string): Promise<PlayedSession> => run(() => system.summary(session));

  return {
    folder: project.folder,
    get now() {
      return system.now;
    },
    async play(given, { session = defaultSession } = {}) {
      const steps = await inOwnFolder(() =>
        readSteps(typeof given === "string" ? given : [given].flat()),
      );
      for (const [prompt, list] of repliesIn(steps)) replies.set(prompt, list);
      checkSessionId(session);
      for (const step of steps) {
        await run(() => system.play(session, step)).catch(async (error) => {
          if (!error?.isRefusal) throw error;
          const { code, message } = toFailure(error);
          const end = describeEnd(await summaryOf(session));
          throw new LogosError(
            code,
            `The step ${truncate(JSON.stringify(step), 200)} failed. ${message} ${end}`,
          );
        });
      }
      if (!system.isInterrupting(session)) await run(() => system.rest());
      return summaryOf(session);
    },
    async advance(ms, { session = defaultSession } = {}) {
      if (!Number.isSafeInteger(ms) || ms < 0)
        throw new LogosError(
          "bad_usage",
          "advance() takes a whole number of milliseconds, from 0.",
        );
      await run(() => system.advance(ms));
      return summaryOf(checkSessionId(session));
    },
    call: <Result>(name: string, args = {}, { session }: { session?: string } = {}) =>
      run(() => system.call(name, args, session)) as Promise<Result>,
    async close() {
      isClosed = true;
      await project.close();
    },
  };
}

export function assertStubsExist(stubs: string[], tools: { name: string }[]): void {
  const names = tools.map(({ name }) => name);
  const unknown = stubs.find((stub) => !names.includes(stub));
  if (unknown !== undefined)
    throw new LogosError(
      "bad_usage",
      `There is no tool "${unknown}" to stub. The tools are: ${names.join(", ")}.`,
    );
}
