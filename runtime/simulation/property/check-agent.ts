// The search behind `checkAgent`, and behind `logos check` with no file. It plays generated steps on new
// simulated systems, plays some of those lists again with kills, and shrinks the first that fails.

import { randomInt } from "node:crypto";
import { writeFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import fc from "fast-check";
import { z } from "zod";
import { LogosError } from "../../../protocol/errors.ts";
import { storing } from "../../../store/stream/storage-error.ts";
import { formatFault } from "../../../supervision/faults/fault.ts";
import { checkOptions, wholeNumber } from "../../config/options.ts";
import type { DrillReset } from "../../drill/options.ts";
import { functionOrPath, loadFunction } from "../../drill/plan.ts";
import type { DrillCheck } from "../../drill/report.ts";
import { fewestThatFail } from "../../steps/shrink.ts";
import { readSteps, relativeTo, type Step } from "../../steps/step.ts";
import { inOwnFolder, Project, simulationFields } from "../project.ts";
import { assertStubsExist } from "../simulate.ts";
import type { AgentCheckOptions, AgentCheckReport } from "../types.ts";
import { Case, type CaseDeps, Violation } from "./case.ts";
import { ErrorCounter } from "./errors.ts";
import { Explored, isAction } from "./explored.ts";
import { type GeneratorOptions, StepGenerator } from "./generate.ts";
import {
  assertKillsChangeNothing,
  endingOf,
  hasLostCall,
  isKill,
  playAll,
  violationOf,
} from "./replay.ts";

/** What `logos check` adds: the plugins' variables, and whether calls may be approved. */
export type CommandOptions = { checkEnv: Record<string, string>; mayApprove: boolean };

type Failure = { violation: Violation; steps: Step[] };
type Outcome = { cases: number; found?: Failure; skipped?: AgentCheckReport["skipped"] };

const schema = z.strictObject({
  ...simulationFields,
  invariant: functionOrPath<DrillCheck>(),
  reset: functionOrPath<DrillReset>(),
  prompts: z.array(z.string().regex(/\S/, "a prompt is empty")).default([]),
  events: z.array(z.unknown()).default([]),
  swaps: z.array(z.unknown()).optional(),
  cases: wholeNumber(1, 1_000_000).default(200),
  maxSteps: wholeNumber(1, 300).default(10),
  seed: wholeNumber(0, 2 ** 32 - 1).default(() => randomInt(1_000_000)),
  steps: z.unknown().optional(),
  save: z.string().optional(),
  signal: z.instanceof(AbortSignal).optional(),
});

type Checked = z.output<typeof schema>;

/** How often a list of steps is played again with kills. */
const killShare = 0.7;
/** A kill that loses an outcome leads somewhere new, so this many more steps are drawn from there. */
const stepsAfterLoss = 3;
/** The limit is a count and not a time, so that a seed always shrinks to the same steps. */
const maxShrinkRuns = 150;

export async function runAgentCheck(
  given: AgentCheckOptions,
  command?: CommandOptions,
): Promise<AgentCheckReport> {
  const options = checkOptions(schema, given, "property");
  const { seed, save, signal } = options;
  const [path, project] = await inOwnFolder(
    () =>
      [save && resolve(save), new Project({ ...options, checkEnv: command?.checkEnv })] as const,
  );
  const errors = new ErrorCounter();
  try {
    const steps = await inOwnFolder(() =>
      options.steps === undefined ? undefined : readSteps(options.steps),
    );
    const { deps, generator } = await prepare(project, options, steps, command?.mayApprove ?? true);
    const {
      cases,
      found,
      skipped = [],
    } = steps
      ? await playGiven(deps, steps, errors)
      : await search(deps, generator, options, errors);
    if (!found) errors.assertSomethingWorked();
    const coverage = project.coverage.report(deps.tools.map(({ name }) => name));
    const { leftOut } = project;
    const report = {
      ok: !found,
      seed,
      cases,
      coverage,
      errors: errors.commonest(),
      skipped,
      leftOut,
    };
    if (!found) return report;
    const { violation, steps: fewest } = await shrink(deps, found, signal);
    if (path)
      storing(path, () =>
        writeFileSync(path, formatSteps(fewest.map((step) => relativeTo(dirname(path), step)))),
      );
    const { condition, message } = violation;
    const shown = await inOwnFolder(() => fewest.map((step) => relativeTo(".", step)));
    return {
      ...report,
      failure: { condition, message, steps: shown },
    };
  } finally {
    await project.close();
  }
}

function formatSteps(steps: Step[]): string {
  return `[\n${steps.map((step) => `  ${JSON.stringify(step)}`).join(",\n")}\n]\n`;
}

async function prepare(
  project: Project,
  options: Checked,
  steps: Step[] | undefined,
  mayApprove: boolean,
): Promise<{ deps: CaseDeps; generator: GeneratorOptions }> {
  const { invariant, reset, prompts, script, stubs, folder } = options;
  const ownEvents = options.events.flatMap((send) =>
    readSteps([{ send }]).filter((step) => "send" in step),
  );
  const swaps = await inOwnFolder(() =>
    (options.swaps ?? Object.keys(project.settings.plugins)).flatMap((swap) =>
      readSteps([{ swap }]),
    ),
  );
  const system = await project.start(() => undefined);
  const description = await project.run(() => system.describe());
  assertStubsExist(Object.keys(stubs), description.tools);
  const usesScript = steps
    ? !steps.some((step) => "replies" in step)
    : script !== undefined || prompts.length > 0;
  const deps = {
    project,
    tools: description.tools,
    invariant: await inOwnFolder(() => loadFunction(invariant, "invariant")),
    reset: await inOwnFolder(() => loadFunction(reset, "reset")),
    makesUpReplies: !(usesScript && project.hasScript),
    watchesFiles: folder === undefined,
  };
  const texts = prompts.length > 0 ? prompts : ["One", "Two", "Three", "Four"];
  return {
    deps,
    generator: {
      ...description,
      prompts: texts,
      ownEvents: ownEvents.map(({ send }) => send),
      swaps,
      mayApprove,
    },
  };
}

/** A step may be refused because the fault that it once showed has been mended, so that is no failure. */
async function playGiven(deps: CaseDeps, steps: Step[], errors: ErrorCounter): Promise<Outcome> {
  const played = new Case(deps, steps);
  const found = await violationOf(deps, steps, played);
  const { refused, system, trace } = played;
  if (!played.steps.some(isAction))
    throw new LogosError(
      "bad_usage",
      `The session took none of the steps. ${refused[0]?.reason ?? ""}`,
    );
  errors.add(trace);
  const unmade = system.faults.waiting.map((fault) => ({
    step: { kill: formatFault(fault) },
    reason: "No work reached that point.",
  }));
  return { cases: 1, found, skipped: [...refused, ...unmade] };
}

async function search(
  deps: CaseDeps,
  generatorOptions: GeneratorOptions,
  { seed, cases: wanted, maxSteps, signal }: Checked,
  errors: ErrorCounter,
): Promise<Outcome> {
  let cases = 0;
  let played = new Case(deps);
  const explored = new Explored();
  const playCases = async (generate: fc.GeneratorValue): Promise<void> => {
    if (cases >= wanted) return;
    signal?.throwIfAborted();
    const generator = new StepGenerator(generatorOptions, generate, explored);
    const route = generator.chooseRoute();
    const unkilled = new Case(deps, route);
    [played, cases] = [unkilled, cases + 1];
    await unkilled.start();
    for (const step of route) await unkilled.play(step);
    const room = maxSteps - route.filter(isAction).length;
    await generator.playSteps(unkilled, Math.ceil(room * (1 - generator.random() ** 2)));

    errors.add(unkilled.trace);
    const ending = await endingOf(unkilled);
    const restarted = unkilled.trace.hasOverlap ? [] : generator.withRestarts(unkilled);
    const killed = generator.random() < killShare ? generator.withKills(unkilled) : [];
    for (const steps of [restarted, killed]) {
      if (cases >= wanted || !steps.some(isKill)) continue;
      [played, cases] = [new Case(deps, unkilled.savedSteps), cases + 1];
      await playAll(played, steps);
      if (hasLostCall(played)) await generator.playSteps(played, stepsAfterLoss);
      else await assertKillsChangeNothing(deps, played, ending);
    }
  };
  // The steps are shrunk afterwards as a list, which keeps them ones that a drill can play.
  const { failed, errorInstance: error } = await fc.check(fc.asyncProperty(fc.gen(), playCases), {
    seed,
    numRuns: wanted,
    endOnFailure: true,
  });
  if (failed && !(error instanceof Violation)) throw error;
  return {
    cases,
    found: failed ? { violation: error as Violation, steps: played.savedSteps } : undefined,
  };
}

async function shrink(
  deps: CaseDeps,
  first: Failure,
  signal: AbortSignal | undefined,
): Promise<Failure> {
  let smallest = first;
  let runs = 0;
  const fails = async (steps: Step[]): Promise<boolean> => {
    signal?.throwIfAborted();
    const found = runs++ < maxShrinkRuns ? await violationOf(deps, steps) : undefined;
    const isSame = found?.violation.condition === first.violation.condition;
    if (isSame) smallest = found;
    return isSame;
  };
  // Each try of a tool that hangs would take as long as the first.
  if (/has not ended after \d+ s/.test(first.violation.message)) return first;
  for (let size = Infinity; smallest.steps.length < size; ) {
    size = smallest.steps.length;
    await fewestThatFail(smallest.steps, fails);
  }
  for (let i = 0; i < smallest.steps.length; i += 1) {
    const { steps } = smallest;
    const step = steps[i] as Step;
    if ("wait" in step && step.times) await fails(steps.with(i, { wait: step.wait }));
    if ("replies" in step)
      await fewestThatFail(step.replies, (replies) => fails(steps.with(i, { ...step, replies })));
  }
  return smallest;
}
