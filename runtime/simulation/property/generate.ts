// Draws a property's steps with fast-check. Each step is drawn from those that the session can take
// where it now is, since most steps that were drawn in advance would only be refused.
import fc from "fast-check";
import type { ScriptedReply, ScriptView } from "../../../actors/model/scripted.ts";
import { isModelFailpoint } from "../../../actors/node/failpoints.ts";
import { isObject, type Json, type JsonObject } from "../../../protocol/json.ts";
import { sendableTo } from "../../../store/chart/persisted-chart.ts";
import { formatFault } from "../../../supervision/faults/fault.ts";
import { CallCounter } from "../../../supervision/faults/schedule.ts";
import { callTo, type DrawnCall, reuseArguments } from "../../check/calls.ts";
import { inputsFor } from "../../check/inputs.ts";
import { pendingIn } from "../../client/decisions/approvals.ts";
import { unsettledIn } from "../../client/decisions/settlements.ts";
import type { Step } from "../../steps/step.ts";
import type { SystemDescription } from "../system/system.ts";
import type { Case } from "./case.ts";
import { type Explored, isAction, placeOf } from "./explored.ts";

type Event = Extract<Step, { send: unknown }>["send"];

type Weighted<T> = [weight: number, value: T][];
/** A choice that draws no step ends the case. */
type Choice = [weight: number, name: string, draw: () => Step | undefined];

export interface GeneratorOptions extends SystemDescription {
  prompts: string[];
  /** The user's own events. They take the place of the generated ones of their types. */
  ownEvents: Event[];
  swaps: Step[];
  mayApprove: boolean;
}

/** How often a step begins in the middle of the last one's work. */
const interruptionShare = 0.4;
/** How often a case begins with the steps of an earlier one. */
const routeShare = 0.6;
/** How often a case does without some kinds of step. One that has them all seldom gets far. */
const narrowShare = 0.5;
/** The steps that every case may have, since they move its work on. */
const alwaysDrawn = /^(prompt|ring|approve|settle|end)$/;
/** How many times likelier a step is in a place where it has never been tried. */
const untriedWeight = 6;
const maxRounds = 3;
const maxKills = 3;

const typeOf = (event: Event): string => (typeof event === "string" ? event : event.type);
const isWait = (step: Step): boolean => "wait" in step;
const share = fc.integer({ min: 0, max: 9999 });

export class StepGenerator {
  readonly #options: GeneratorOptions;
  readonly #generate: fc.GeneratorValue;
  /** The calls that the made-up model has asked for, whose arguments its later calls may reuse. */
  readonly #calls: DrawnCall[] = [];
  readonly #explored: Explored;
  /** How likely this case is to leave out each kind of step that can hold its work back. */
  readonly #omissionShare: number;
  readonly #isOmitted = new Map<string, boolean>();
  /** The moves that were drawn before the case's first `wait`. */
  readonly #movesAtRest: string[] = [];

  constructor(options: GeneratorOptions, generate: fc.GeneratorValue, explored: Explored) {
    this.#explored = explored;
    this.#options = options;
    this.#generate = generate;
    this.#omissionShare = this.random() < narrowShare ? 0.4 + 0.6 * this.random() : 0;
  }

  /** Returns a number from 0 up to 1. */
  random(): number {
    return this.#draw(share) / 10_000;
  }

  /** Returns the steps with which a case begins: none, or the route to a place that has had few visits. */
  chooseRoute(): Step[] {
    if (this.random() >= routeShare) return [];
    const { routes } = this.#explored;
    return this.#choose(routes.map(({ steps, visits }) => [1 / visits ** 2, steps])) ?? [];
  }

  /** Plays up to `count` new steps, and then lets the session come to rest. */
  async playSteps(played: Case, count: number): Promise<void> {
    played.makeUpReply = (view) => this.#reply(view);
    const hasKills = played.steps.some((step) => "kill" in step);
    for (let n = 0; n < count; n += 1) {
      const isInterrupting = await this.#moveOn(played);
      const place = placeOf(played);
      const possible = this.#choicesIn(played, isInterrupting).filter(([weight]) => weight > 0);
      const kept = possible.filter(([, name]) => alwaysDrawn.test(name) || !this.#omits(name));
      // A prompt in an open turn is only queued, so it is not enough to go on with.
      const choices = kept.some(([weight]) => weight >= 1) ? kept : possible;
      const [, name = "", draw] =
        this.#choose(
          choices.map((choice) => {
            const [weight, name] = choice;
            return [this.#explored.hasTried(place, name) ? weight : weight * untriedWeight, choice];
          }),
        ) ?? [];
      const move = hasKills ? undefined : this.#explored.add(played, name);
      const step = draw?.();
      if (!step) break;
      const { root, timers, waitsForPerson } = played.trace;
      const waitsForTimer = root.openTurn && timers.length > 0 && !waitsForPerson;
      if (!isInterrupting && waitsForTimer && !("send" in step || "ring" in step))
        played.interruptHere();
      await played.play(step);
      if (move && !played.steps.some(isWait)) this.#movesAtRest.push(move);
    }
    await played.rest();
  }

  /**
   * Returns a case's steps up to its first `wait`, with a kill of every process between each two. That
   * shows what is kept only in memory. It returns none if earlier cases have tried all the same moves.
   */
  withRestarts({ steps }: Case): Step[] {
    const end = steps.findIndex(isWait);
    const atRest = end < 0 ? steps : steps.slice(0, end);
    if (atRest.length < 2 || !this.#explored.addRestarted(this.#movesAtRest)) return [];
    return atRest.flatMap((step, i) => (i > 0 ? [{ kill: "all" }, step] : [step]));
  }

  /** Returns a case's steps, with kills at some of the failpoints that it has reached. */
  withKills({ steps, hitsBefore, system: { hits } }: Case): Step[] {
    const kills = new Map<number, Step[]>();
    // Each kind of point is as likely as the next, or the many commits would take nearly every kill.
    const kinds = [...new Set(hits.map(({ point, tool }) => `${point} ${tool}`))];
    for (
      let left = kinds.length > 0 ? 1 + Math.floor(maxKills * this.random() ** 2) : 0;
      left > 0;
      left -= 1
    ) {
      const kind = this.#choose(
        kinds.map((each) => [/^(during|after-commit)/.test(each) ? 3 : 1, each]),
      );
      const index = this.#pick(
        [...hits.keys()].filter((i) => `${hits[i]?.point} ${hits[i]?.tool}` === kind),
      );
      const before = steps.findLastIndex(
        (step, i) => !("wait" in step) && (hitsBefore[i] as number) <= index,
      );
      const counter = new CallCounter();
      const counted = hits
        .slice(hitsBefore[before], index + 1)
        .map((hit) => ({ ...hit, ...counter.count(hit) }));
      const hit = counted.at(-1);
      if (!hit || before < 0) continue;
      const { point, tool, plugin, session, ofTool: nth } = hit;
      const inPlugin = plugin !== undefined || /-(tool|reply|undo)$/.test(point);
      const atPoint = isModelFailpoint(point) ? "model" : inPlugin ? "tool" : "harness";
      const other = session && atPoint !== "harness" ? "harness" : "supervisor";
      const target = this.#choose([
        [14, atPoint],
        [3, "all"],
        [2, other],
        [1, "router"],
      ]) as string;
      const kill = formatFault({ action: "kill", targets: [target], point, tool, nth });
      kills.set(before, [...(kills.get(before) ?? []), { kill }]);
    }
    return steps.flatMap((step, i) => [...(kills.get(i) ?? []), step]);
  }

  #omits(name: string): boolean {
    const isOmitted = this.#isOmitted.get(name) ?? this.random() < this.#omissionShare;
    this.#isOmitted.set(name, isOmitted);
    return isOmitted;
  }

  /** Goes on to where the next step begins, and returns whether that is in the middle of some work. */
  async #moveOn(played: Case): Promise<boolean> {
    if (played.isInterrupting) return true;
    // Most interruptions come early, since most work is short.
    const nth = Math.ceil((this.random() < 0.6 ? 4 : 80) ** this.random() + this.random() - 0.5);
    const mayInterrupt =
      played.steps.some(isAction) && !this.#omits("wait") && this.random() < interruptionShare;
    if (mayInterrupt && (await played.interruptAt(nth))) return true;
    await played.rest();
    return false;
  }

  #choicesIn({ trace }: Case, isInterrupting: boolean): Choice[] {
    const { prompts, swaps, mayApprove, events = {}, ownEvents } = this.#options;
    const { root, tree, timers } = trace;
    const { chart, openTurn, outline } = root;
    const isNew = !chart;
    const takesPrompt = isNew || !outline || chart.accepts.includes("prompt");
    const known = [...new Set([...Object.keys(events), ...ownEvents.map(typeOf)])];
    // A transition may be for a pattern such as `order.*`, which is not itself an event.
    const types = isNew
      ? known
      : [
          ...new Set([
            ...sendableTo(chart).filter((type) => !type.includes("*")),
            ...(sendableTo(chart).some((type) => type.includes("*")) ? known : []),
          ]),
        ];
    const isPending = pendingIn(tree).length > 0;
    const isOver = chart?.snapshot.status === "done";
    const forPrompt = openTurn ? 0.3 : takesPrompt ? (isNew ? 100 : 4) : 0;
    const forRing = timers.length === 0 ? 0 : openTurn && !isInterrupting ? 10 : 3;
    const sends = types
      .filter((type) => type !== "prompt")
      .map((type): Choice => [isNew ? 1 : 4, `send ${type}`, () => ({ send: this.#event(type) })]);
    return [
      [forPrompt, "prompt", () => this.#prompt(prompts)],
      ...sends,
      [forRing, "ring", () => ({ ring: true })],
      [isPending && mayApprove ? 8 : 0, "approve", () => ({ approve: true })],
      [isPending ? 3 : 0, "deny", () => ({ deny: true })],
      [
        unsettledIn(tree).length > 0 ? 8 : 0,
        "settle",
        () => ({ settle: true, happened: this.random() < 0.5 }),
      ],
      [isNew || isOver ? 0 : isInterrupting ? 6 : 1, "cancel", () => ({ cancel: true })],
      [isNew ? 0 : 1, "undo", () => ({ undo: true })],
      [isNew || isOver || swaps.length === 0 ? 0 : 0.5, "swap", () => this.#pick(swaps)],
      [isOver ? 3 : 0, "end", () => undefined],
    ];
  }

  #prompt(prompts: string[]): Step {
    const text = this.#pick(prompts);
    const hasFields = this.#options.events?.prompt !== undefined;
    return hasFields
      ? { send: { ...(this.#event("prompt") as object), type: "prompt", text } }
      : { prompt: text };
  }

  #event(type: string): Event {
    const { events, ownEvents } = this.#options;
    const listed = ownEvents.filter((event) => typeOf(event) === type);
    if (listed.length > 0) return this.#pick(listed);
    const fields = events?.[type] && this.#draw(inputsFor(events[type]));
    return isObject(fields) && Object.keys(fields).length > 0 ? { ...fields, type } : type;
  }

  #reply({ schema, tools: offered, round }: ScriptView): ScriptedReply {
    const { tools } = this.#options;
    if (schema) return JSON.stringify(this.#withExamples(this.#draw(inputsFor(schema))));
    const handoffs = offered.filter((name) => name.startsWith("transfer_to_"));
    if (handoffs.length > 0 && round < maxRounds && this.random() < 0.3)
      return { calls: [{ name: this.#pick(handoffs) }] };
    const callable = tools.filter(({ name }) => offered.includes(name));
    if (callable.length === 0 || round >= maxRounds || (round > 0 && this.random() < 0.4))
      return "Done.";
    const count = this.random() < 0.8 ? 1 : 2;
    for (let n = 0; n < count; n += 1) this.#calls.push(this.#draw(callTo(callable)));
    const calls = reuseArguments(this.#calls).slice(-count);
    return { calls: calls.map(({ tool, args }) => ({ name: tool, args: args as object })) };
  }

  /** A structured reply often goes on to a tool, which may take only the values of its `examples`. */
  #withExamples(reply: Json): Json {
    if (!isObject(reply)) return reply;
    const examples = this.#options.tools
      .flatMap((tool) => tool.examples)
      .filter(isObject) as JsonObject[];
    const fields = Object.entries(reply).map(([key, value]) => {
      const known = examples
        .map((each) => each[key])
        .filter((each) => typeof each === typeof value);
      return [key, known.length > 0 && this.random() < 0.8 ? this.#pick(known) : value];
    });
    return Object.fromEntries(fields);
  }

  #draw<T>(arbitrary: fc.Arbitrary<T>): T {
    return this.#generate(fc.noBias<T>, arbitrary);
  }

  #pick<T>(values: T[]): T {
    return values[Math.floor(this.random() * values.length)] as T;
  }

  #choose<T>(choices: Weighted<T>): T | undefined {
    let left = this.random() * choices.reduce((sum, [weight]) => sum + weight, 0);
    return choices.find(([weight]) => {
      left -= weight;
      return left < 0;
    })?.[1];
  }
}
