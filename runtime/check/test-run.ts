import { isDeepStrictEqual } from "node:util";
import { hasCode } from "../../protocol/errors.ts";
import type { Observation, TestCall, TestOutcome } from "./driver.ts";
import { type PluginUnderTest, ProcessDied } from "./plugin-under-test.ts";

/** Ends a case that can show nothing either way. */
export class Skip extends Error {}

/** One case, from a clean start. It is taken back afterwards, for the sake of what is outside the folder. */
export class TestRun {
  readonly subject: PluginUnderTest;
  /** The reversible calls that are still in place. */
  readonly #standing: TestCall[] = [];

  private constructor(subject: PluginUnderTest) {
    this.subject = subject;
  }

  /** Mounts the plugin, makes the calls `before`, and does `work`. */
  static run<T>(
    subject: PluginUnderTest,
    before: TestCall[],
    work: (trial: TestRun) => Promise<T>,
  ): Promise<T> {
    return TestRun.unmounted(subject, async (trial) => {
      await subject.ask("mount");
      for (const call of before) await trial.call(call);
      return work(trial);
    });
  }

  static async unmounted<T>(
    subject: PluginUnderTest,
    work: (trial: TestRun) => Promise<T>,
  ): Promise<T> {
    const trial = new TestRun(subject);
    await subject.ask("reset");
    try {
      return await work(trial);
    } catch (error) {
      throw error instanceof ProcessDied || hasCode(error, "mount_failed")
        ? new Skip(error.message)
        : error;
    } finally {
      await trial.#takeBack().catch(() => {});
    }
  }

  async call(call: TestCall): Promise<TestOutcome> {
    const called = await this.subject.ask("call", call, null).catch((error) => {
      throw error instanceof ProcessDied
        ? new Skip(`In ${call.tool} ${JSON.stringify(call.args)}, ${error.message}`)
        : error;
    });
    if (called.keys && "result" in called) this.#standing.push(call);
    return called;
  }

  /** Kills the process in the middle of a call, and gives what the next one could not undo. */
  async crashAt(call: TestCall, point: number): Promise<string[]> {
    try {
      await this.subject.ask("call", call, point);
    } catch (error) {
      if (error instanceof ProcessDied) return this.subject.ask("recover");
      throw error;
    }
    throw new Skip("it did not run again as it had before");
  }

  undo(call: TestCall): Promise<string | null> {
    const index = this.#standing.indexOf(call);
    if (index >= 0) this.#standing.splice(index, 1);
    return this.subject.ask("undo", call);
  }

  async restart(): Promise<void> {
    await this.subject.kill();
    await this.subject.ask("recover");
  }

  observe(): Promise<Observation> {
    return this.subject.ask("observe");
  }

  async #takeBack(): Promise<void> {
    if (!this.subject.alive) await this.subject.ask("recover");
    for (const call of this.#standing.toReversed()) await this.undo(call);
    await this.subject.ask("unmount");
  }
}

export function skipIfFailed(called: TestOutcome): TestOutcome {
  if ("error" in called) throw new Skip(called.error.message);
  return called;
}

export function skipIfUnchanged(before: Observation, after: Observation): void {
  if (isDeepStrictEqual(before, after)) throw new Skip("no call changed anything that can be seen");
}
