// Runs one test case from a clean start, for the properties. Afterwards `TestRun` undoes the calls
// and unmounts the plugin, because they may have changed things outside the scratch folder.

import { isDeepStrictEqual } from "node:util";
import { hasCode } from "../../protocol/errors.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { truncate } from "../../protocol/text/truncate.ts";
import type { Observation, TestCall, TestOutcome } from "./driver.ts";
import { type PluginUnderTest, ProcessDied } from "./plugin-under-test.ts";

/** Ends a case that can show nothing either way. */
export class Skip extends Error {}

/** Ends a case that the claim says nothing about. It does not count against the claim. */
export class NotApplicable extends Skip {}

/** Ends a case whose call ran, and changed nothing. For some tools, half of all calls are like that. */
export class Unchanged extends Skip {}

/** The plugin's process died or hung in a tool's `run`, `undo` or `reconcile`. */
export class DiedInCall extends Error {
  readonly tool: string;

  constructor(where: string, { tool, args }: TestCall, cause: ProcessDied) {
    super(`In ${where}${tool} ${truncate(JSON.stringify(args), 200)}, ${cause.message}`);
    this.tool = tool;
  }
}

function blaming(call: TestCall, where = ""): (error: unknown) => never {
  return (error) => {
    throw error instanceof ProcessDied ? new DiedInCall(where, call, error) : error;
  };
}

export class TestRun {
  readonly plugin: PluginUnderTest;
  /** The reversible calls that have not been undone. */
  readonly #toUndo: TestCall[] = [];

  private constructor(plugin: PluginUnderTest) {
    this.plugin = plugin;
  }

  /** Mounts the plugin, makes the calls in `before`, and runs `work`. */
  static run<T>(
    plugin: PluginUnderTest,
    before: TestCall[],
    work: (testRun: TestRun) => Promise<T>,
  ): Promise<T> {
    return TestRun.unmounted(plugin, async (testRun) => {
      await plugin.ask("mount");
      for (const call of before) await testRun.call(call);
      return work(testRun);
    });
  }

  static async unmounted<T>(
    plugin: PluginUnderTest,
    work: (testRun: TestRun) => Promise<T>,
  ): Promise<T> {
    const testRun = new TestRun(plugin);
    await plugin.ask("reset");
    try {
      return await work(testRun);
    } catch (error) {
      throw hasCode(error, "mount_failed") ? new Skip(error.message) : error;
    } finally {
      await testRun.#cleanUp().catch(() => {});
    }
  }

  async call(call: TestCall): Promise<TestOutcome> {
    const outcome = await this.plugin.ask("call", call, null).catch(blaming(call));
    if (outcome.keys && "result" in outcome) this.#toUndo.push(call);
    return outcome;
  }

  /**
   * Kills the process at a crash point of a call, and returns what the next process could not undo.
   */
  async crashAt(call: TestCall, point: number): Promise<string[]> {
    try {
      await this.plugin.ask("call", call, point);
    } catch (error) {
      if (error instanceof ProcessDied)
        return this.plugin.ask("recover").catch(blaming(call, "the undo of "));
      throw error;
    }
    throw new Skip("it did not run again as it had before");
  }

  reconcile(call: TestCall): Promise<Outcome | null> {
    return this.plugin.ask("reconcile", call).catch(blaming(call, "the reconcile of "));
  }

  undo(call: TestCall): Promise<string | null> {
    const index = this.#toUndo.indexOf(call);
    if (index >= 0) this.#toUndo.splice(index, 1);
    return this.plugin.ask("undo", call).catch(blaming(call, "the undo of "));
  }

  async restart(): Promise<void> {
    await this.plugin.kill();
    await this.plugin.ask("recover");
  }

  observe(): Promise<Observation> {
    return this.plugin.ask("observe");
  }

  async #cleanUp(): Promise<void> {
    if (!this.plugin.alive) await this.plugin.ask("recover");
    for (const call of this.#toUndo.toReversed()) await this.undo(call);
    await this.plugin.ask("unmount");
  }
}

export function skipIfFailed(outcome: TestOutcome): TestOutcome {
  if ("error" in outcome) throw new Skip(outcome.error.message);
  return outcome;
}

export function skipIfUnchanged(before: Observation, after: Observation): void {
  if (isDeepStrictEqual(before, after))
    throw new Unchanged("no call changed anything that can be seen");
}
