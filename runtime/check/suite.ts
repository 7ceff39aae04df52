// Decides which properties to test on a plugin, from what its tools declare, and runs a search for
// each. `runCheck` calls `runSuite`, which reports each finding as it goes.

import fc from "fast-check";
import type { Json } from "../../protocol/json.ts";
import { callTo, type DrawnCall } from "./calls.ts";
import type { PluginDescription } from "./driver.ts";

import type { PluginUnderTest } from "./plugin-under-test.ts";
import {
  commute,
  keysAreIndependent,
  type Property,
  propertiesByEffect,
  survivesRestart,
  unmountRestores,
} from "./properties.ts";
import { type SearchResult, search } from "./search.ts";

/** The result for one claim of a tool, or of the whole plugin if there is no `tool`. */
export interface CheckFinding {
  tool?: string;
  claim: string;
  verdict: "passed" | "failed" | "unchecked";
  /** How many different cases tested the claim. */
  cases: number;
  /** What went wrong, or why the claim could not be checked. */
  reason?: string;
  /** The fewest and simplest calls that were found to break the claim. */
  calls?: { tool: string; args: Json }[];
}

/**
 * Whether two tools give the same result in either order, or null if that is unknown. `false` is
 * not a failure.
 */
export type CheckPair = { tools: [string, string]; commute: boolean | null } & Pick<
  CheckFinding,
  "cases" | "reason" | "calls"
>;

interface SuiteOptions {
  plugin: PluginUnderTest;
  seed: number;
  cases: number;
  approved: boolean;
  allowOutward: boolean;
  /** Tools that need approval, whatever they say themselves. */
  approval: Record<string, boolean>;
  onFinding(finding: CheckFinding): void;
}

type Tool = PluginDescription["tools"][number];

const maxCallsBefore = 4;
const maxPairs = 100;
/** A property that needs new processes gets one case for every this many that the others get. */
const killCost = 10;
/** Wrong keys show only in two calls that differ in just the right field, so that claim gets more cases. */
const keysCost = 1 / 3;

/** Tests each of a plugin's claims, and returns which of its tools commute. */
export async function runSuite(options: SuiteOptions): Promise<CheckPair[]> {
  const { tools, observes, mounts } = await options.plugin.ask("reset");
  const suite = new Suite(options, tools);
  for (const tool of tools) await suite.testTool(tool);
  await suite.testRestart();
  if (mounts) await suite.testUnmount();
  if (!observes) {
    const reason =
      "only its state and its folder were watched, since it has no observe(). " +
      "It needs one only if its tools change something else, such as a database";
    options.onFinding({ claim: "effects elsewhere", ...unchecked(reason) });
  }
  return suite.testPairs();
}

function unchecked(reason: string): SearchResult {
  return { verdict: "unchecked", cases: 0, reason };
}

function callsTo(tools: Tool[], minLength: number): fc.Arbitrary<DrawnCall[]> {
  if (tools.length === 0) return fc.constant([]);
  return fc.array(callTo(tools), { minLength, maxLength: maxCallsBefore });
}

class Suite {
  readonly #options: SuiteOptions;
  readonly #tools: Tool[];
  /** The tools that have killed or hung the process. They would fail every later claim in the same way. */
  readonly #fatal = new Set<string | undefined>();

  constructor(options: SuiteOptions, tools: Tool[]) {
    this.#options = options;
    this.#tools = tools;
  }

  async testTool(tool: Tool): Promise<void> {
    const reason = this.#whyNotRun(tool);
    if (reason) return this.#report(tool.name, `its effect is ${tool.effect}`, unchecked(reason));
    for (const { name, property, kills } of propertiesByEffect[tool.effect]) {
      if (this.#whyNotRun(tool)) return;
      const found =
        tool.effect === "outward"
          ? await this.#testOutward(property, tool)
          : await this.#test(property, [callTo([tool])], kills && killCost);
      this.#report(tool.name, name, found);
    }
    if (!tool.hasKeys || this.#whyNotRun(tool)) return;
    const any = callTo(this.#runnable.filter(({ hasKeys }) => hasKeys));
    const near = callTo([tool]).map(
      (call): DrawnCall => ({ ...call, reuse: "all but one", back: 0 }),
    );
    const calls = [callTo([tool]), fc.oneof(near, any)];
    const before = fc.oneof(callsTo([], 0), callsTo(this.#writers, 0));
    const found = await this.#test(keysAreIndependent, calls, keysCost, before);
    this.#report(tool.name, "writes only its keys", found);
  }

  async testRestart(): Promise<void> {
    const runnable = this.#runnable;
    if (runnable.length === 0) return;
    const reads = runnable.filter(({ effect }) => effect === "read").map((tool) => callTo([tool]));
    const unstable = new Set<string>();
    const property = survivesRestart(unstable);
    const found = await this.#test(
      property,
      [...reads, callTo(runnable)],
      killCost / 2,
      callsTo(runnable, 1),
    );
    this.#report(undefined, "state survives a restart", found);
    const reason = `This is not the same twice, even with no restart: ${[...unstable].join(", ")}`;
    if (unstable.size > 0)
      this.#report(undefined, "the rest of the state, through a restart", unchecked(reason));
  }

  async testUnmount(): Promise<void> {
    const found = await this.#test(unmountRestores, [], 1, fc.constant([]));
    this.#report(undefined, "unmount restores", found);
  }

  async testPairs(): Promise<CheckPair[]> {
    const pairs: CheckPair[] = [];
    const writers = this.#writers;
    for (const [i, first] of writers.entries()) {
      for (const second of writers.slice(i)) {
        if (this.#whyNotRun(first) || this.#whyNotRun(second)) continue;
        const found =
          pairs.length < maxPairs
            ? await this.#test(commute, [callTo([first]), callTo([second])])
            : unchecked(`only ${maxPairs} pairs are tried`);
        const { verdict, diedIn, ...rest } = found;
        const commutes = verdict === "unchecked" ? null : verdict === "passed";
        if (diedIn) this.#report(diedIn, "neither dies nor hangs", found);
        else pairs.push({ tools: [first.name, second.name], commute: commutes, ...rest });
      }
    }
    return pairs;
  }

  /**
   * Often makes the same call twice, since a `reconcile` that looks for the arguments, and not for the
   * key, takes the first call for the second.
   */
  #testOutward(property: Property, tool: Tool): Promise<SearchResult> {
    const repeat = callTo([tool]).map((call): DrawnCall => ({ ...call, reuse: "all", back: 0 }));
    const others = callsTo(this.#writers, 0);
    const endingInOwn = fc.tuple(others, callTo([tool])).map(([calls, own]) => [...calls, own]);
    const before = fc.oneof(others, { weight: 3, arbitrary: endingInOwn });
    return this.#test(property, [repeat], killCost / 2, before);
  }

  /** An `outward` tool is called only for its own claim. */
  get #runnable(): Tool[] {
    return this.#tools.filter((tool) => tool.effect !== "outward" && !this.#whyNotRun(tool));
  }

  get #writers(): Tool[] {
    return this.#runnable.filter(({ effect }) => effect !== "read");
  }

  #whyNotRun({
    name,
    effect,
    approval,
    approvalDepends,
    reconcileAfterMs,
  }: Tool): string | undefined {
    if (effect === "outward" && reconcileAfterMs === undefined)
      return "an outward tool is never called";
    if (effect === "outward" && !this.#options.allowOutward)
      return "its reconcile can be tested only by running it. Point it at something harmless, and add --allow-outward";
    if (
      (approval || approvalDepends || this.#options.approval[name] === true) &&
      !this.#options.approved
    )
      return "it needs approval. Add --approved to run it";
    return this.#fatal.has(name) ? "it has already killed or hung its process" : undefined;
  }

  /** Searches `cases / cost` cases, each of which makes `calls` after the calls in `before`. */
  async #test(
    property: Property,
    calls: fc.Arbitrary<DrawnCall>[],
    cost = 1,
    before = callsTo(this.#writers, 0),
  ): Promise<SearchResult> {
    const { plugin, seed, cases } = this.#options;
    const found = await search(
      { before, calls: fc.tuple(...calls), seed, cases: Math.ceil(cases / cost) },
      (given) => property(plugin, given),
    );
    this.#fatal.add(found.diedIn);
    return found;
  }

  #report(tool: string | undefined, claim: string, { diedIn: _, ...found }: SearchResult): void {
    this.#options.onFinding({ ...(tool && { tool }), claim, ...found });
  }
}
