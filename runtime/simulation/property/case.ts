// A `Case` plays one list of a property's steps on a new simulated system. Each time that the session
// comes to rest, it checks the paper's conditions and then the user's invariant.
import type { ScriptedReply, ScriptView } from "../../../actors/model/scripted.ts";
import { hasCode, messageOf } from "../../../protocol/errors.ts";
import type { Json } from "../../../protocol/json.ts";
import type { Capability } from "../../../protocol/messages.ts";
import { firstDifference } from "../../check/difference.ts";
import { filesIn } from "../../check/scratch-folder.ts";
import type { DrillReset } from "../../drill/options.ts";
import type { DrillCheck } from "../../drill/report.ts";
import type { PlayedSession } from "../../steps/played-session.ts";
import { repliesIn } from "../../steps/replies.ts";
import type { Step } from "../../steps/step.ts";
import type { SessionTrace } from "../../steps/trace.ts";
import type { Project } from "../project.ts";
import { defaultSession as session } from "../simulate.ts";
import type { SimulatedSystem } from "../system/system.ts";

export type Condition =
  | "no effect is repeated"
  | "every stream verifies"
  | "an undo restores"
  | "kills change nothing"
  | "the chart does not throw"
  | "every tool exists"
  | "all work ends"
  | "your invariant";

export class Violation extends Error {
  readonly condition: Condition;

  constructor(condition: Condition, message: string) {
    super(message);
    this.condition = condition;
  }
}

export interface CaseDeps {
  project: Project;
  tools: Capability[];
  invariant?: DrillCheck;
  reset?: DrillReset;
  /** Whether the model's replies are the steps' own, and not a script's. */
  makesUpReplies: boolean;
  /** Whether the folder is the simulation's own, so that its files can be compared. */
  watchesFiles: boolean;
}

/** All that the tools have changed: each plugin's state, and what is outside Logos. */
export type World = { state: Record<string, Json>; outside: Record<string, Json> };

/** Whether the chart's own code caused a failure, and not a step that it had no `onError` for. */
function isChartFault({ code, message }: { code?: unknown; message: string }): boolean {
  return code === "not_json" || /^The statechart (failed|is stuck)/.test(message);
}

export class Case {
  /** The steps that the session has taken. One that it refused did nothing, and is left out. */
  readonly steps: Step[] = [];
  readonly refused: { step: Step; reason: string }[] = [];
  /** For each step, how many failpoints had been reached when it began. */
  readonly hitsBefore: number[] = [];
  /** Makes up a reply that the steps do not have. Without it, the model answers "Done.". */
  makeUpReply: ((view: ScriptView) => ScriptedReply) | undefined;
  readonly #deps: CaseDeps;
  readonly #replies: Map<string, ScriptedReply[]>;
  #started: { system: SimulatedSystem; first: World } | undefined;
  #isChecked = true;

  /** `given` has the replies that the model is to give. */
  constructor(deps: CaseDeps, given: Step[] = []) {
    this.#deps = deps;
    this.#replies = structuredClone(repliesIn(given));
  }

  get system(): SimulatedSystem {
    if (!this.#started) throw new Error("The case has not started.");
    return this.#started.system;
  }

  get trace(): SessionTrace {
    return this.system.trace(session);
  }

  /** Whether the last step was a `wait`, so that the next begins in the middle of the work. */
  get isInterrupting(): boolean {
    return this.system.isInterrupting(session);
  }

  /** The steps as a drill can play them. */
  get savedSteps(): Step[] {
    return [...[...this.#replies].map(([to, replies]) => ({ to, replies })), ...this.steps];
  }

  /** Another `seed` gives other ids and other random numbers, and changes nothing else. */
  async start(seed = 0): Promise<void> {
    const { project, reset } = this.#deps;
    await project.stop();
    await reset?.({ folder: project.folder });
    const system = await project.start((view) => this.#reply(view), { seed, resetsPlugins: true });
    this.#started = { system, first: { state: {}, outside: {} } };
    this.#started.first = await this.world();
  }

  async play(step: Step): Promise<void> {
    if ("replies" in step) return;
    if (!("wait" in step) && !this.isInterrupting) await this.rest();
    this.#add(step);
    try {
      await this.#run(() => this.system.play(session, step));
      this.#isChecked &&= "kill" in step;
    } catch (error) {
      if (!(error instanceof Error && "isRefusal" in error)) throw error;
      if (hasCode(error, "undo_failed")) throw new Violation("an undo restores", error.message);
      if (isChartFault(error)) throw new Violation("the chart does not throw", error.message);
      this.refused.push({ step, reason: error.message });
      this.steps.pop();
      this.hitsBefore.pop();
    }
  }

  /** Makes the next step begin at the `nth` state or call since the last, if the work gets so far. */
  async interruptAt(nth: number): Promise<boolean> {
    const wait = await this.#run(() => this.system.interruptAt(session, nth));
    if (wait) this.#add(wait);
    return wait !== undefined;
  }

  /** Adds a `wait` for where the session is. A drill would otherwise let its timer fire first. */
  interruptHere(): void {
    const wait = this.system.waitForHere(session);
    if (wait) this.#add(wait);
  }

  async rest(): Promise<void> {
    await this.#run(() => this.system.rest());
    if (this.#isChecked) return;
    this.#isChecked = true;
    this.#checkTranscripts();
    await this.#checkUndo();
    await this.#checkInvariant();
  }

  summary(): Promise<PlayedSession> {
    return this.#run(() => this.system.summary(session));
  }

  async world(): Promise<World> {
    const { project, watchesFiles } = this.#deps;
    const plugins = Object.entries(await this.#run(() => this.system.observe()));
    const observed = plugins.flatMap(([name, each]) =>
      "observed" in each ? [[name, each.observed]] : [],
    );
    // An `observe()` stands for its own plugin's files, but the files do not say which plugin wrote them.
    const isAllObserved =
      observed.length > 0 && plugins.every(([, each]) => "observed" in each || !each.writesOutside);
    return {
      state: Object.fromEntries(
        plugins.map(([name, { state, hasMachine }]) => [name, hasMachine ? {} : state]),
      ),
      outside: {
        ...(watchesFiles && !isAllObserved && filesIn(project.folder)),
        ...Object.fromEntries(observed),
      },
    };
  }

  #add(step: Step): void {
    this.steps.push(step);
    this.hitsBefore.push(this.system.hits.length);
  }

  /** An error that is neither a refusal nor the user's own mistake means that the system broke. */
  #run<T>(work: () => Promise<T>): Promise<T> {
    return this.#deps.project.run(work).catch((error) => {
      if (error?.isRefusal || hasCode(error, "bad_usage", "bad_config")) throw error;
      throw new Violation(
        hasCode(error, "bad_transcript") ? "every stream verifies" : "all work ends",
        messageOf(error),
      );
    });
  }

  #reply(view: ScriptView): ScriptedReply | undefined {
    if (!this.#deps.makesUpReplies) return undefined;
    const replies = this.#replies.get(view.prompt) ?? [];
    if (this.makeUpReply && replies.length === view.round)
      this.#replies.set(view.prompt, [...replies, this.makeUpReply(view)]);
    // Saved steps must have some replies, or a drill of them would ask the config's model.
    if (this.#replies.size === 0) this.#replies.set(view.prompt, []);
    return this.#replies.get(view.prompt)?.[view.round] ?? "Done.";
  }

  #checkTranscripts(): void {
    const { trace, system } = this;
    const [repeated] = system.faults.counter.violations;
    if (repeated) throw new Violation("no effect is repeated", repeated);
    const thrown = [...trace.subAgentFailures, ...trace.failures].find(isChartFault);
    if (thrown) throw new Violation("the chart does not throw", thrown.message);
    // A model may well ask for a tool that there is not, and so may a chart whose plugin was left out.
    for (const { asked, end } of this.#deps.project.leftOut.length > 0 ? [] : trace.calls) {
      if (!asked && end && "error" in end && end.error.code === "unknown_tool")
        throw new Violation("every tool exists", end.error.message);
    }
    const held = trace.tree.find((state) => state.held)?.held;
    if (held) throw new Violation("all work ends", `The session is on hold: ${held.reason}`);
  }

  /** The paper's Lemma 2. Only an `idempotent` or `outward` call may leave something outside Logos. */
  async #checkUndo(): Promise<void> {
    const { project, tools } = this.#deps;
    const last = this.steps.findLast((step) => !("kill" in step));
    const hasNewCode = this.steps.some((step) => "swap" in step && typeof step.swap !== "string");
    if (
      !last ||
      !("undo" in last) ||
      hasNewCode ||
      this.trace.lastUndo?.left.some(({ tool }) => !this.#cannotBeUndone(tool))
    )
      return;
    const [first, now] = [this.#started?.first, await this.world()];
    const hasLeftSomething = tools.some(
      ({ name }) =>
        this.#cannotBeUndone(name) &&
        !project.isStubbed(name) &&
        this.system.faults.counter.tools.has(name),
    );
    const difference = hasLeftSomething
      ? firstDifference({ state: first?.state }, { state: now.state }, "After the undo")
      : firstDifference(first, now, "After the undo");
    if (difference) throw new Violation("an undo restores", difference);
  }

  #cannotBeUndone(tool: string): boolean {
    const { effect } = this.#deps.tools.find(({ name }) => name === tool) ?? {};
    return effect === "outward" || effect === "idempotent";
  }

  async #checkInvariant(): Promise<void> {
    const { invariant, project } = this.#deps;
    if (!invariant) return;
    const given: Parameters<DrillCheck>[0] = {
      sessions: [await this.summary()],
      steps: structuredClone(this.steps),
      folder: project.folder,
      call: <Result>(name: string, args = {}, options: { session?: string } = {}) =>
        project.run(() => this.system.call(name, args, options.session)) as Promise<Result>,
    };
    const verdict = await (async () => invariant(given))().catch((error) => {
      throw new Violation("your invariant", messageOf(error));
    });
    if (verdict === false) throw new Violation("your invariant", "It returned false.");
  }
}
