// A whole Logos system with a user's config, on a simulated machine. `Simulation`, outside the bundle,
// drives it. The machine runs only while one of these methods does, so nothing moves between them.

import type { Failpoint } from "../../../actors/node/failpoints.ts";
import type { Plugin } from "../../../actors/plugin/definition.ts";
import { Agents } from "../../../actors/worker/agents.ts";
import { ChangeSignal } from "../../../protocol/async/change-signal.ts";
import { LogosError } from "../../../protocol/errors.ts";
import { type Json, type JsonObject, toJson } from "../../../protocol/json.ts";
import type { Capability } from "../../../protocol/messages.ts";
import { systemCalls } from "../../../protocol/names.ts";
import { PluginState } from "../../../store/plugin/state.ts";
import { readSchedules, scheduleStream, unsentIn } from "../../../store/system/schedules.ts";
import { Home } from "../../../supervision/local/home.ts";
import { Client } from "../../client/client.ts";
import type { Settings } from "../../config/schema.ts";
import type { Substitutes } from "../../modules/loader.ts";
import type { CoverageRecorder } from "../../steps/coverage.ts";
import type { PlayedSession } from "../../steps/played-session.ts";
import { StepPlayer } from "../../steps/player.ts";
import type { Step } from "../../steps/step.ts";
import { deployAgent } from "../../steps/swap-agent.ts";
import { SessionTrace } from "../../steps/trace.ts";
import { Disk } from "../machine/disk.ts";
import { Machine, running } from "../machine/machine.ts";
import { ManualClock } from "../machine/manual-clock.ts";
import type { SimProcess } from "../machine/process.ts";
import { release, runUserCode } from "../machine/user-code.ts";
import { setTimeout as sleep } from "../stand-ins/timers.ts";
import { SimulatedFaults } from "./faults.ts";
import { Leftovers } from "./leftovers.ts";
import { definitionOf, isPlugin, type StubFor, simulatedPlugin, writesOutside } from "./plugins.ts";
import { substitutesFor } from "./substitutes.ts";

/** What the simulation needs from the real machine. */
export interface SystemDeps {
  settings: Settings;
  env: Record<string, string>;
  /** The real process's variables. */
  hostEnv: Record<string, string>;
  /** Decides the system's ids, and the user's random numbers. */
  seed: number;
  /** Whether to call each plugin's `reset()` before it first starts. */
  resetsPlugins: boolean;
  coverage: CoverageRecorder;
  readFile(path: string): string | undefined;
  load(file: string, text: string | undefined, substitutes: Substitutes): Promise<unknown>;
  stubFor: StubFor;
}

/** The tools that a system offers, and the schemas of its agent's events if it declares any. */
export interface SystemDescription {
  tools: (Capability & { examples: Json[] })[];
  events?: Record<string, JsonObject>;
}

/** `state` is each scope that differs from the plugin's first state. */
export type PluginObservation = {
  state: JsonObject;
  hasMachine: boolean;
  writesOutside: boolean;
  observed?: Json;
};

const startOfTime = Date.UTC(2030, 0);
/** A request is taken to loop for ever once the sessions have made this many commits for it. */
const maxCommits = 20_000;
/** How long the machine may run with no commit. A call's own limit is usually shorter. */
const stuckAfterMs = 15 * 60_000;
/** Work that has not moved for this long may wait for one of the supervisor's backoffs. */
const stalledMs = 5000;
/** How long the calls that a session has abandoned get to end, and its killed plugins to come back. */
const settleMs = 10_000;

export class SimulatedSystem {
  readonly faults: SimulatedFaults;
  /** How many random numbers the user's code has drawn. */
  randomNumbers = 0;
  readonly #leftovers = new Leftovers(() => running.env);
  readonly #deps: SystemDeps;
  readonly #machine: Machine;
  readonly #clock = new ManualClock(startOfTime);
  readonly #process: SimProcess;
  readonly #substitutes: () => Substitutes;
  readonly #changes = new ChangeSignal();
  readonly #sessions = new Map<string, { trace: SessionTrace; player: StepPlayer }>();
  /** The last version of each plugin that was loaded, and its stream as far as that has been read. */
  readonly #plugins = new Map<string, { plugin: Plugin; state: PluginState }>();
  #settings: Settings;
  #joined: Client | undefined;
  #commits = 0;
  #restedAt: number | undefined;

  constructor(deps: SystemDeps) {
    const machine = new Machine(0, new Disk(1 + 1000 * deps.seed));
    this.#deps = deps;
    this.#settings = deps.settings;
    this.#machine = machine;
    this.#process = machine.spawn("client", deps.env);
    this.#substitutes = substitutesFor(deps.seed, () => void ++this.randomNumbers);
    machine.hostEnv = deps.hostEnv;
    this.faults = new SimulatedFaults(machine, this.#process, () => this.#joined?.caller.catalog);
    machine.isPunctual = true;
    machine.manualClock = this.#clock;
    machine.disk.readOutside = deps.readFile;
    machine.onFailpoint = this.faults.onFailpoint;
    machine.load = (file, text) => this.#load(file, text);
    machine.onCommit = ({ kind }) => kind === "session" && this.#noteCommit();
  }

  get now(): number {
    return this.#clock.now;
  }

  get hits(): Failpoint[] {
    return this.faults.hits;
  }

  start(): Promise<void> {
    return this.#run(async () => {
      const home = new Home("/simulated/.logos");
      this.#joined = await Client.open({ home, hold: "up", settings: () => this.#settings });
      const { catalog } = this.#client.caller;
      const failed = [...Object.keys(this.#settings.plugins), "model"]
        .map((id) => catalog.expected(id))
        .find((node) => node?.failure);
      if (failed)
        throw new LogosError("bad_config", `"${failed.id}" has failed: ${failed.failure}`);
    });
  }

  describe(): Promise<SystemDescription> {
    return this.#run(async () => {
      const { catalog } = this.#client.caller;
      const tools = catalog.tools().map((tool) => {
        const { plugin } = this.#plugins.get(catalog.route(tool.name)?.node ?? "") ?? {};
        const { examples = [] } = definitionOf(plugin?.tools[tool.name] ?? {});
        return { ...tool, examples: toJson(examples, `The examples of ${tool.name}`) as Json[] };
      });
      const loader = { load: (file: string) => this.#load(file), hasChanged: () => false };
      const agent = await new Agents(this.#settings, loader).named();
      if (agent.outline) this.#deps.coverage.addOutline(agent.outline);
      const events = agent.events && [...agent.events].map(([type, { schema }]) => [type, schema]);
      return { tools, events: events && Object.fromEntries(events) };
    });
  }

  trace(session: string): SessionTrace {
    return this.#follow(session).trace;
  }

  /** Returns the `wait` that ends where the session now is. */
  waitForHere(session: string): Step | undefined {
    const { player, trace } = this.#follow(session);
    const state = trace.activeStates.at(-1);
    return player.waitForMark() ?? (state ? { wait: state } : undefined);
  }

  /** Whether the last step was a `wait`, so that the next begins in the middle of the work. */
  isInterrupting(session: string): boolean {
    return this.#follow(session).player.isInterrupting;
  }

  play(session: string, step: Step): Promise<void> {
    const { player } = this.#follow(session);
    return this.#run(async () => {
      if (!player.isInterrupting && !("wait" in step) && !("replies" in step)) await this.#rest();
      this.#restedAt = undefined;
      await player.play(step);
    });
  }

  summary(session: string): Promise<PlayedSession> {
    return this.#run(async () => this.trace(session).summary());
  }

  interruptAt(session: string, nth: number): Promise<Step | undefined> {
    return this.#run(() => this.#follow(session).player.interruptAt(nth));
  }

  /** Runs until no session has a call running, and no tool is still at work. */
  rest(): Promise<void> {
    return this.#run(() => this.#rest());
  }

  /** Moves the clock from one timer to the next, and lets the work of each come to rest. */
  advance(ms: number): Promise<void> {
    return this.#run(async () => {
      const clock = this.#clock;
      const traces = [...this.#sessions.values()].map(({ trace }) => trace);
      const nextTimerAt = (): number =>
        Math.min(...traces.map(({ timers }) => timers[0]?.at ?? Infinity));
      await this.#sendDueSlots();
      await this.#rest();
      // A timer fires a millisecond after its time, which must not be taken from the next one's wait.
      for (let end = clock.now + ms, next = 0; next <= end; ) {
        const timerAt = nextTimerAt();
        next = Math.min(timerAt, clock.nextAlarmAt);
        clock.moveTo(next <= end ? next + 1 : end);
        for (const { player } of this.#sessions.values()) await player.untilDueTimersFire();
        if (timerAt < clock.now) end += 1;
        await this.#sendDueSlots();
        this.#restedAt = undefined;
        await this.#rest();
      }
    });
  }

  call(name: string, args: unknown, session: string | undefined): Promise<Json> {
    return this.#run(() => this.#client.call(name, args, { session, approved: true }));
  }

  /** Reads each plugin's stream, which checks its entries, and calls its `observe()`. */
  observe(): Promise<Record<string, PluginObservation>> {
    return this.#run(async () => {
      const observations: Record<string, PluginObservation> = {};
      for (const [name, { plugin, state }] of this.#plugins) {
        const { states } = await state.replay(this.#client.transcript);
        const first = JSON.stringify(plugin.state ?? {});
        const scopes = states.keys().map((scope) => [scope || "shared", states.get(scope)]);
        const observed =
          plugin.observe &&
          (await runUserCode(`The observe() of ${name}`, () => plugin.observe?.()));
        observations[name] = {
          state: Object.fromEntries(scopes.filter(([, value]) => JSON.stringify(value) !== first)),
          hasMachine: plugin.machine !== undefined,
          writesOutside: writesOutside(plugin),
          ...(plugin.observe && {
            observed: toJson(observed, `What the observe() of ${name} returned`),
          }),
        };
      }
      return observations;
    });
  }

  /** Ends every process, and undoes the reversible calls and the mount effects that are still in place. */
  async stop(): Promise<void> {
    const machine = this.#machine;
    for (const process of [...machine.processes.values()])
      machine.end(process, { code: null, signal: "SIGKILL" });
    for (const { env, undo } of this.#leftovers.take()) {
      // The first machine may have failed, and then runs nothing more.
      const fresh = Object.assign(new Machine(0), { hostEnv: machine.hostEnv });
      const process = fresh.spawn("undo", env);
      await fresh.run(process, () => runUserCode("An undo", undo)).catch(release);
      fresh.end(process, { code: 0, signal: null });
    }
  }

  get #client(): Client {
    if (!this.#joined) throw new Error("The simulation has not started.");
    return this.#joined;
  }

  /** An error of the work is its own, whereas an error that the machine is given ends the simulation. */
  async #run<T>(work: () => Promise<T>): Promise<T> {
    this.#commits = 0;
    const [settled] = await this.#machine
      .run(this.#process, () => {
        this.#machine.progress(stuckAfterMs);
        return Promise.allSettled([work()]);
      })
      .catch((error) => {
        release();
        throw error;
      });
    if (settled.status === "rejected") throw settled.reason;
    return settled.value;
  }

  #noteCommit(): void {
    const machine = this.#machine;
    machine.progress(stuckAfterMs);
    machine.schedule(this.#process, 0, () => this.#changes.fire());
    if (++this.#commits > maxCommits)
      machine.fail(new Error(`The work has not ended after ${maxCommits} commits.`));
  }

  async #load(file: string, text?: string): Promise<unknown> {
    const { load, stubFor } = this.#deps;
    const name = running.id.replace(/:.*/, "");
    const substitutes = this.#substitutes();
    const exported = await runUserCode(`Loading ${file}`, () => load(file, text, substitutes));
    if (typeof exported === "function")
      return (view: unknown) => runUserCode("The model's script", () => exported(view));
    if (!isPlugin(exported)) return exported;
    const known = this.#plugins.get(name);
    if (!known && this.#deps.resetsPlugins && exported.reset)
      await runUserCode(`The reset() of ${name}`, () => exported.reset?.());
    this.#plugins.set(name, { plugin: exported, state: known?.state ?? new PluginState(name) });
    return simulatedPlugin(exported, stubFor, this.#leftovers);
  }

  /** Waits until the schedules and reminders that are due have prompted their sessions, and the next is timed. */
  async #sendDueSlots(): Promise<void> {
    const client = this.#client;
    if (!(await client.transcript.has(scheduleStream))) return;
    // The scheduler looks for due slots after each request, and answers the next only when it has done so.
    for (let n = 0; n < 2; n += 1) await client.ask(systemCalls.schedule, { op: "sync" });
    const deadline = this.#machine.now + settleMs;
    for (; this.#machine.now < deadline; await sleep(10)) {
      const { schedules } = await readSchedules(client.transcript);
      if ([...schedules.values()].flatMap(unsentIn).length === 0) return;
    }
  }

  async #rest(): Promise<void> {
    const machine = this.#machine;
    const { table } = this.#client.bus;
    const isAway = (id: string): boolean =>
      !machine.processes.has(table.node(id)?.pid ?? 0) &&
      !this.#client.caller.catalog.expected(id)?.failure;
    const isUnsettled = (): boolean =>
      [...machine.processes.values()].some(({ userCalls }) => userCalls > 0) ||
      [...this.#plugins.keys()].some(isAway);
    for (const { player } of this.#sessions.values()) await player.rest();
    // A caller may wait for a rest any number of times. Only the first wait moves the clock, so that a replay takes the same course.
    if (this.#restedAt === machine.now) return;
    const deadline = machine.now + settleMs;
    // Between two calls into a tool, a plugin waits only for a commit or a message.
    for (let quiet = 0; quiet < 2 && machine.now < deadline; quiet = isUnsettled() ? 0 : quiet + 1)
      await sleep(quiet > 0 ? 2 : 10);
    this.#restedAt = machine.now;
  }

  #follow(session: string): { trace: SessionTrace; player: StepPlayer } {
    const known = this.#sessions.get(session);
    if (known) return known;
    const [client, changes, clock] = [this.#client, this.#changes, this.#clock];
    const trace = new SessionTrace(client.transcript, session, this.#deps.coverage);
    let seen = changes.count;
    const player = new StepPlayer(
      {
        client,
        trace,
        nextChange: async () => {
          const stalled = setInterval(() => this.#passBackoff(), stalledMs);
          await changes.until(() => changes.count > seen);
          clearInterval(stalled);
          seen = changes.count;
        },
        notify: () => changes.fire(),
        waitForTimer: async () => false,
        moveClockTo: ({ at }) => clock.moveTo(at + 1),
        kill: async (fault) => this.faults.kill(fault, session),
        faultCount: () => this.faults.injected,
        swapAgent: (agent) => {
          this.#settings = { ...this.#settings, agent };
          return deployAgent(client, this.#settings);
        },
        assertMayApprove() {},
      },
      Object.keys(this.#settings.plugins),
    );
    this.#sessions.set(session, { trace, player });
    return { trace, player };
  }

  /** The supervisor times its retries by the wall clock, which would otherwise never get there. */
  #passBackoff(): void {
    const isToolAtWork = [...this.#machine.processes.values()].some(
      ({ userCalls }) => userCalls > 0,
    );
    const { now, nextAlarmAt } = this.#clock;
    if (!isToolAtWork && nextAlarmAt < now + 60_000) this.#clock.moveTo(nextAlarmAt + 1);
  }
}
