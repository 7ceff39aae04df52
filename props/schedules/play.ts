// Plays one plan of the `slots` property on a simulated machine. The schedule's prompt has a tool write its
// slot in a ledger outside the machine, and after each step that must have just the turns that the guide promises.
import { deepStrictEqual } from "node:assert";
import { setTimeout as sleep } from "node:timers/promises";
import type { ToolContext } from "../../actors/plugin/definition.ts";
import { checkConfig } from "../../runtime/config/schema.ts";
import type { Config } from "../../runtime/index.ts";
import type { SimProcess } from "../../runtime/simulation/machine/process.ts";
import { systemSpecOf } from "../../runtime/specs/system.ts";
import { Scheduler } from "../../supervision/schedules/scheduler.ts";
import type { SimEnvironment } from "../sim/environment.ts";
import { slotsBetween } from "./calendar.ts";
import type { Plan, Step } from "./plan.ts";

const dayMs = 86_400_000;
/** No slot is ever nearly this late in a plan, so whether it is missed never depends on the faults. */
const graceMs = 200_000;
/** The scheduler reads the clock every 10 s, and each recovery or wait for a turn adds a second or two. */
const quietMs = 12_000;
/** About how many effects a firing has, so that faults spread over it. */
const effectsPerStep = 50;

export function playSlots(env: SimEnvironment, plan: Plan): Promise<void> {
  return env.run(() => new Player(env, plan).play());
}

class Player {
  readonly #env: SimEnvironment;
  readonly #plan: Plan;
  readonly #config: Config;
  readonly #model: Expectation;
  readonly #slots: number[];
  readonly #start: number;
  /** The slot of each call that the tool has had, by the call's key, in order. */
  readonly #ledger = new Map<string, number>();
  #isSlow = false;
  #lastCommitAt = 0;
  /** The program that keeps the system running. It is started again whenever a fault has killed it. */
  #program: SimProcess | undefined;

  constructor(env: SimEnvironment, plan: Plan) {
    const { timezone, hour, minute, missed, maxMissed, overlap } = plan;
    const change = Date.parse(plan.change);
    this.#env = env;
    this.#plan = plan;
    this.#start = change - plan.leadMinutes * 60_000;
    const spanMs = hour === undefined ? dayMs / 24 : dayMs;
    this.#slots = slotsBetween(plan, change - 13 * spanMs, change + 28 * spanMs);
    this.#model = new Expectation(
      plan,
      this.#slots.filter((slot) => slot > this.#start),
    );
    const run = async ({ slot }: { slot: string }, { key }: ToolContext): Promise<void> => {
      if (env.machine.effect()) this.#ledger.set(key, Date.parse(slot));
      while (this.#isSlow) await sleep(500);
    };
    const tools = { work: { effect: "idempotent", timeoutMs: 3_600_000, run } };
    const prompt = JSON.stringify([[{ name: "work", args: { slot: "{{slot}}" } }]]);
    const cron = `${minute} ${hour ?? "*"} * * *`;
    const session = plan.sharesSession ? "shared" : undefined;
    this.#config = {
      plugins: { a: env.provide("/project/a.ts", () => ({ tools })) },
      schedules: { job: { cron, timezone, prompt, session, missed, maxMissed, overlap, graceMs } },
      // A slow turn is open through all of a plan's kills, which must not be taken for a crash loop.
      limits: { resumes: 100, callDeaths: 100 },
      supervision: { spares: 0, workers: 1, maxRestarts: 100 },
    };
    env.machine.onCommit = ({ kind, name }) => {
      if (kind === "session" || name === "schedules") this.#lastCommitAt = env.machine.now;
    };
  }

  async play(): Promise<void> {
    this.#setClock(this.#start);
    await this.#untilQuiet();
    let index = this.#slots.findLastIndex((slot) => slot <= this.#start);
    for (const [nth, step] of this.#plan.steps.entries()) {
      index += step.slots;
      const slot = this.#slots[index] as number;
      // Just before a slot, what becomes of the earlier ones would depend on when the scheduler looks.
      const isUnclear = step.offsetMs < 0 && this.#model.nextSlot < slot;
      await this.#playStep(step, slot + (isUnclear ? 0 : step.offsetMs));
      this.#check(`after step ${nth + 1}`);
    }
    await this.#release();
    this.#check("at the end");
  }

  async #playStep(step: Step, time: number): Promise<void> {
    const env = this.#env;
    if (!step.isSlow) await this.#release();
    this.#isSlow = step.isSlow;
    if (step.event === "down") env.injectFault({ action: "kill", target: "all" });
    this.#setClock(time);
    const leader = step.event === "new leader" ? this.#startLeader() : undefined;
    await env.runWithFaults({ ...step, length: effectsPerStep }, () => this.#untilQuiet());
    if (leader) {
      // Whoever leads after this one has yet to read what it wrote.
      leader.exit(0);
      env.injectFault({ action: "kill", target: "supervisor" });
    }
    // The faults that the work never reached have just been made.
    if (leader || step.faults.length > 0) await this.#untilQuiet();
    this.#model.pass(Date.now(), step.isSlow);
  }

  /** Lets the slow turns end, and then those that have waited for them. */
  async #release(): Promise<void> {
    if (!this.#isSlow) return;
    this.#isSlow = false;
    await this.#untilQuiet();
    this.#model.pass(Date.now(), false);
  }

  /**
   * Runs a second scheduler on the same store, as a cluster's new leader does. The supervisor's own is the
   * old leader, which has not heard that it was deposed.
   */
  #startLeader(): SimProcess {
    const { machine } = this.#env;
    const process = machine.spawn("leader");
    const systemSpec = systemSpecOf(
      checkConfig(this.#config, { folder: "/project" }),
      "/project/.logos",
      {},
    );
    const lead = async (): Promise<void> => {
      const { bus, caller, transcript } = await this.#env.open(this.#config);
      const { signal: closing } = new AbortController();
      const scheduler = new Scheduler({ bus, caller, transcript, systemSpec, closing, log() {} });
      scheduler.isServing = true;
      scheduler.review();
    };
    // The new leader begins at about the time when the old one next reads the clock, so that they race.
    machine.schedule(process, 5000 * machine.random() ** 2, () => void lead());
    return process;
  }

  async #untilQuiet(): Promise<void> {
    const { machine } = this.#env;
    this.#lastCommitAt = machine.now;
    machine.progress(graceMs / 2);
    while (machine.now < this.#lastCommitAt + quietMs) {
      if (!this.#program?.alive) {
        this.#program = machine.spawn("client");
        this.#lastCommitAt = machine.now;
        machine.schedule(this.#program, 0, () => void this.#env.open(this.#config));
      }
      await this.#env.wait(1000);
    }
  }

  #setClock(time: number): void {
    this.#env.machine.stepClocks(time - Date.now());
  }

  /** The order is that of the turns only in one session, or if they do not overlap. */
  #check(when: string): void {
    const { sharesSession, overlap } = this.#plan;
    const { fired, isBusy } = this.#model;
    const seen = [...this.#ledger.values()];
    if (!sharesSession && overlap === "allow") seen.sort((a, b) => a - b);
    // In a shared session, the turns behind a slow one are queued, and have yet to reach the tool.
    const expected = sharesSession && isBusy ? fired.slice(0, this.#model.firstSlow + 1) : fired;
    const show = (slots: number[]): string[] => slots.map((slot) => new Date(slot).toISOString());
    deepStrictEqual({ [when]: show(seen) }, { [when]: show(expected) });
  }
}

/** Works out which slots fire, from the guide's table of settings. */
class Expectation {
  readonly fired: number[] = [];
  /** The index in `fired` of the first turn that has not ended, or -1. */
  firstSlow = -1;
  readonly #plan: Plan;
  /** The slots that have been neither fired nor passed over. */
  #ahead: number[];

  constructor(plan: Plan, slots: number[]) {
    this.#plan = plan;
    this.#ahead = slots;
  }

  get nextSlot(): number {
    return this.#ahead[0] ?? Infinity;
  }

  get isBusy(): boolean {
    return this.firstSlow >= 0;
  }

  pass(now: number, isSlow: boolean): void {
    const { missed, maxMissed, overlap } = this.#plan;
    if (!isSlow) this.firstSlow = -1;
    if (this.isBusy && overlap === "wait") return;
    const due = this.#ahead.filter((slot) => slot <= now);
    const late = due.filter((slot) => slot < now - graceMs);
    const inTime = due.slice(late.length);
    const kept = {
      skip: [],
      latest: inTime.length > 0 ? [] : late.slice(-1),
      all: late.slice(-maxMissed),
    };
    let firing = [...kept[missed], ...inTime];
    let passed = due.at(-1) ?? 0;
    if (overlap === "skip") firing = this.isBusy ? [] : firing.slice(-1);
    if (overlap === "wait" && isSlow && firing[0]) [firing, passed] = [[firing[0]], firing[0]];
    if (isSlow && !this.isBusy && firing.length > 0) this.firstSlow = this.fired.length;
    this.fired.push(...firing);
    this.#ahead = this.#ahead.filter((slot) => slot > passed);
  }
}
