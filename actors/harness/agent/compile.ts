import type { AnyActorLogic, AnyStateMachine } from "xstate";
import { maxTimeoutMs } from "../../../protocol/async/deadlines.ts";
import { LogosError, messageOf } from "../../../protocol/errors.ts";
import { isObject } from "../../../protocol/json.ts";
import type { Outline } from "../../../store/chart/outline.ts";
import { builtInVersion } from "../../../store/chart/persisted-chart.ts";
import { type CompiledChart, compileChart } from "../../chart/compile.ts";
import { outlineOf } from "../../chart/outline.ts";
import { compileStoredSchema, type Schema } from "../../input-schema/compile.ts";
import {
  assertOnlyKeys,
  assertValid,
  assertVersion,
  assertWholeNumber,
  withErrorPrefix,
} from "../../node/validate.ts";
import type { Agent } from "./definition.ts";
import { type CompiledEvents, compileEvents } from "./events.ts";
import { stepOf } from "./steps.ts";

export interface CompiledAgent extends CompiledChart {
  /** The schema of each step that was made by `steps.model.returning()`. */
  schemas: Map<AnyActorLogic, Schema>;
  /** The names of the agent's own sub-agents. */
  agents: string[];
  /** The events that may come from outside, if the agent declares them. */
  events?: CompiledEvents;
  cleanupMs: number;
  /** What a session records of a user's machine, so that it can be drawn. */
  outline?: Outline;
}

const defaultCleanupMs = 5 * 60_000;

export function builtInAgent(machine: AnyStateMachine): CompiledAgent {
  return {
    ...compileChart({ machine, version: builtInVersion }),
    schemas: new Map(),
    agents: [],
    cleanupMs: defaultCleanupMs,
  };
}

/** Checks a module's default export, and returns the sub-agent that `path` leads to in it. */
export async function compileAgent(
  exported: unknown,
  path: string[],
  what = `The config's "agent"`,
): Promise<CompiledAgent> {
  try {
    const compiled = await compile(exported, path, new Set());
    assertValid(compiled, `it no longer has the sub-agent "${path.join(".")}"`);
    return { ...compiled, outline: outlineOf(compiled.machine) };
  } catch (error) {
    throw new LogosError("bad_config", `${what} is not valid: ${messageOf(error)}`);
  }
}

/** Compiles every sub-agent, even those off `path`, so that a mistake shows before work begins. */
async function compile(
  given: unknown,
  path: string[] | undefined,
  seen: Set<unknown>,
): Promise<CompiledAgent | undefined> {
  if (!path && seen.has(given)) return undefined;
  seen.add(given);
  assertValid(isObject(given) && given.machine, "it must be defineAgent({ machine })");
  assertOnlyKeys(given, ["machine", "version", "migrate", "agents", "events", "cleanupMs"]);
  const agent = given as unknown as Agent;
  const { agents = {}, events, cleanupMs = defaultCleanupMs } = agent;
  assertVersion(agent);
  assertValid(isObject(agents), '"agents" must be { name: defineAgent({ machine }) }');
  assertValid(isObject(events ?? {}), '"events" must be { type: schema }');
  assertWholeNumber("cleanupMs", cleanupMs, 1, maxTimeoutMs);
  const outsideEvents = events && Object.keys(events).filter((type) => type !== "prompt");
  const compiled = compileChart({ ...agent, outsideEvents });
  const eventSchemas = events && (await compileEvents(events, compiled.machine));
  const schemas: CompiledAgent["schemas"] = new Map();
  for (const logic of compiled.promises) {
    const step = stepOf(logic);
    if (step?.kind === "agent" && step.name !== undefined)
      assertValid(Object.hasOwn(agents, step.name), `its "agents" has no "${step.name}"`);
    if (step?.kind !== "model" || !step.schema) continue;
    const wrong = (found: string): LogosError =>
      new LogosError("invalid_output", `The model's reply does not fit the schema: ${found}`);
    schemas.set(
      logic,
      await withErrorPrefix("returning()", () => compileStoredSchema(step.schema, wrong)),
    );
  }
  let found: CompiledAgent | undefined =
    path?.length === 0
      ? { ...compiled, schemas, agents: Object.keys(agents), events: eventSchemas, cleanupMs }
      : undefined;
  for (const [name, inner] of Object.entries(agents)) {
    const rest = path?.[0] === name ? path.slice(1) : undefined;
    found = (await withErrorPrefix(`agent "${name}"`, () => compile(inner, rest, seen))) ?? found;
  }
  return found;
}
