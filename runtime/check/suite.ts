// Decides which properties to test on a plugin, from what its tools declare, and runs a search for
// each. `runCheck` calls `runSuite`, which reports each finding as it goes.
import fc from "fast-check";
import type { Json } from "../../protocol/json.ts";
import type { PluginDescription } from "./driver.ts";
import { inputsFor } from "./inputs.ts";
import type { PluginUnderTest } from "./plugin-under-test.ts";
import {
  commute,
  keysAreIndependent,
  type Property,
  propertiesByEffect,
  survivesRestart,
  unmountRestores,
} from "./properties.ts";
import { type GeneratedCall, type SearchResult, search } from "./search.ts";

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
  onFinding(finding: CheckFinding): void;
}

type Tool = PluginDescription["tools"][number];

const maxCallsBefore = 4;
const maxPairs = 100;
/** A property that needs new processes gets one case for every this many that the others get. */
const killCost = 10;

/** Tests each of a plugin's claims, and returns which of its tools commute. */
export async function runSuite({
  plugin,
  seed,
  cases,
  approved,
  onFinding,
}: SuiteOptions): Promise<CheckPair[]> {
  const { tools, observes, mounts } = await plugin.ask("reset");
  const skipReason = ({ effect, approval }: Tool): string | false | undefined =>
    effect === "outward"
      ? "an outward tool is never called"
      : approval && !approved && "it needs approval. Add --approved to run it";
  const runnable = tools.filter((tool) => !skipReason(tool));
  const writers = runnable.filter(({ effect }) => effect !== "read");
  const arbitraries = new Map(runnable.map((tool) => [tool, callsTo(tool)]));
  const one = (among: Tool[]): fc.Arbitrary<GeneratedCall> =>
    fc.oneof(...among.flatMap((tool) => arbitraries.get(tool) ?? []));
  const some = (among: Tool[], minLength: number): fc.Arbitrary<GeneratedCall[]> =>
    among.length > 0
      ? fc.array(one(among), { minLength, maxLength: maxCallsBefore })
      : fc.constant([]);
  const test = (
    property: Property,
    calls: fc.Arbitrary<GeneratedCall>[],
    share = 1,
    before = some(writers, 0),
  ): Promise<SearchResult> =>
    search({ before, calls: fc.tuple(...calls), seed, cases: Math.ceil(cases / share) }, (given) =>
      property(plugin, given),
    );
  const report = (tool: Tool | undefined, claim: string, found: SearchResult): void => {
    const verdict = found.calls ? "failed" : found.cases > 0 ? "passed" : "unchecked";
    onFinding({ ...(tool && { tool: tool.name }), claim, verdict, ...found });
  };

  for (const tool of tools) {
    const reason = skipReason(tool);
    if (reason) report(tool, `its effect is ${tool.effect}`, { cases: 0, reason });
    for (const { name, property, kills } of reason ? [] : propertiesByEffect[tool.effect])
      report(tool, name, await test(property, [one([tool])], kills && killCost));
    if (tool.hasKeys && !reason) {
      const keyed = runnable.filter(({ hasKeys }) => hasKeys);
      report(
        tool,
        "writes only its keys",
        await test(keysAreIndependent, [one([tool]), one(keyed)]),
      );
    }
  }
  if (runnable.length > 0) {
    const afterwards = [
      ...runnable.filter(({ effect }) => effect === "read").map((tool) => one([tool])),
      one(runnable),
    ];
    const [claim, unstable] = ["state survives a restart", new Set<string>()];
    report(
      undefined,
      claim,
      await test(survivesRestart(unstable), afterwards, killCost / 2, some(runnable, 1)),
    );
    const reason = `This is not the same twice, even with no restart: ${[...unstable].join(", ")}`;
    if (unstable.size > 0)
      report(undefined, "the rest of the state, through a restart", { cases: 0, reason });
  }
  if (mounts)
    report(undefined, "unmount restores", await test(unmountRestores, [], 1, fc.constant([])));
  if (!observes) {
    const reason =
      "only its state and its folder were watched, since it has no observe(). " +
      "It needs one only if its tools change something else, such as a database";
    report(undefined, "effects elsewhere", { cases: 0, reason });
  }

  const pairs: CheckPair[] = [];
  for (const [i, first] of writers.entries()) {
    for (const second of writers.slice(i)) {
      const found: SearchResult =
        pairs.length < maxPairs
          ? await test(commute, [one([first]), one([second])])
          : { cases: 0, reason: `only ${maxPairs} pairs are tried` };
      pairs.push({
        tools: [first.name, second.name],
        commute: found.cases > 0 ? !found.calls : null,
        ...found,
      });
    }
  }
  return pairs;
}

function callsTo({ name: tool, input = {}, examples }: Tool): fc.Arbitrary<GeneratedCall> {
  const generated = inputsFor(input);
  const args = examples.length > 0 ? fc.oneof(fc.constantFrom(...examples), generated) : generated;
  return args.map((each) => ({ tool, args: each }));
}
