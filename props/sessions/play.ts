// Plays one schedule of the `sessions` property on a simulated machine. After the last step it lets
// the system come to rest, reads what is there, and hands the evidence to the invariants.

import { messageOf } from "../../protocol/errors.ts";
import type { Config } from "../../runtime/index.ts";
import { verify } from "../../store/admin/verify.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import { isInPhase, needsProcess, wakeTimeOf } from "../../store/session/phase.ts";
import { SessionState } from "../../store/session/state.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { listAllStreams } from "../../store/stream/transcript.ts";
import { Charges } from "../owners/charges.ts";
import type { SimEnvironment } from "../sim/environment.ts";
import { agent, type Context } from "./agent.ts";
import { Clients, type PlayDeps } from "./clients.ts";
import { checkErasures } from "./erased.ts";
import { type Evidence, formatTimeline, rootOf, Violation } from "./evidence.ts";
import { checkInvariants } from "./invariants.ts";
import { checkNothingKept, checkQueue } from "./kept.ts";
import { outcomeInvariants } from "./outcome-invariants.ts";
import { patternInvariants } from "./pattern-invariants.ts";
import { patternsAgent } from "./patterns-agent.ts";
import { type ClientAction, plugins, type Schedule, type Step } from "./schedule.ts";
import { pluginOf } from "./tools.ts";

/**
 * The longest that sound work may take. A step's two faults bring up to six disk errors, and the
 * supervisor waits 10 s after each. A timer and a step of the clock may come on top of that.
 */
const longestRestMs = 80_000;
/** About how many effects a request has, so that faults spread over a step. */
const effectsPerAction = 55;

export async function playSessions(env: SimEnvironment, schedule: Schedule): Promise<Evidence> {
  const player = new Player(env, schedule);
  try {
    await env.run(() => player.play());
  } catch (cause) {
    throw new Error(`${messageOf(cause)}\n${formatTimeline(player.evidence)}`, { cause });
  }
  return player.evidence;
}

function needsPerson(state: SessionState): boolean {
  return isInPhase(state, "held", "awaitingApproval") || state.calls.unknown.unsettled.length > 0;
}

class Player {
  readonly evidence: Evidence = {
    exchanges: [],
    toolEvents: [],
    log: [],
    calls: new Map(),
    diskFailed: false,
    end: Infinity,
    marks: [],
    contexts: new Map(),
  };
  readonly #env: SimEnvironment;
  readonly #schedule: Schedule;
  readonly #deps: PlayDeps;
  readonly #clients: Clients;
  readonly #charges = new Charges();
  readonly #transcript = new SqliteTranscript("");
  /** The state of each session that exists, as far as it has been read. */
  readonly #states = new Map<string, SessionState>();
  #countdowns: { left: number; run(): void }[] = [];
  #moment = 0;
  #faults = 0;

  constructor(env: SimEnvironment, schedule: Schedule) {
    const { evidence } = this;
    const { machine } = env;
    const tick = (): number => ++this.#moment;
    const files = plugins.map((name) => [
      name,
      env.provide(`/project/${name}.ts`, () =>
        pluginOf(
          name,
          (toolEvent) => machine.effect() && evidence.toolEvents.push({ ...toolEvent, at: tick() }),
          evidence.toolEvents,
        ),
      ),
    ]);
    const config: Config = {
      plugins: Object.fromEntries(files),
      ...(schedule.chart && {
        agent: env.provide("/project/agent.ts", () => (schedule.patterns ? patternsAgent : agent)),
      }),
      ...(schedule.search && { toolSearch: true }),
      ...(schedule.waits && { unknownOutcomes: "wait" }),
      limits: {
        ...(schedule.crowded && { runningSessions: 1 }),
        ...(schedule.owners && { ownerTurns: 1, ownerBudget: { day: { tokens: 1 } } }),
      },
      ...(schedule.workers === "one" && { supervision: { spares: 0, workers: 1 } }),
      ...(schedule.workers === "each" && { sessionsPerProcess: 1 }),
    };
    machine.clocksDiffer = true;
    machine.onCommit = ({ kind, name: stream }, entries) => {
      if (schedule.owners) this.#charges.note({ kind, name: stream }, entries);
      if (kind !== "session") return;
      if (entries.length === 0) evidence.log.push({ at: tick(), stream });
      if (entries.length === 0 || entries[0]?.seq === 1) this.#states.delete(stream);
      // The entries that a copy begins with are its original's, so they are left out.
      const own = entries.findLastIndex(({ type }) => type === "forked" || type === "imported");
      for (const entry of entries.slice(Math.max(own, 0)) as SessionEntry[])
        evidence.log.push({ at: tick(), stream, entry });
    };
    const afterEffects = (left: number, run: () => void): void =>
      void this.#countdowns.push({ left, run });
    this.#env = env;
    this.#schedule = schedule;
    this.#deps = { env, config, evidence, tick, afterEffects, owners: schedule.owners };
    this.#clients = new Clients(this.#deps);
  }

  async play(): Promise<void> {
    await this.#clients.use(async () => {});
    for (const step of this.#schedule.steps) await this.#playStep(step);
    await this.#settle();
    await checkErasures(this.#deps);
    await this.#observe();
    await this.#verify();
    this.#charges.check();
    const { patterns, waits = false } = this.#schedule;
    checkInvariants(this.evidence, {
      ...(patterns && patternInvariants),
      ...outcomeInvariants(waits),
    });
    if (this.#schedule.tidy) await this.#removeAllSessions();
  }

  async #playStep(step: Step): Promise<void> {
    const { acts, faults } = step;
    this.#faults += faults.length;
    const countDown = (): void => {
      for (const countdown of this.#countdowns) if (--countdown.left === 0) countdown.run();
    };
    const length = effectsPerAction * acts.length;
    await this.#env.runWithFaults(
      { ...step, length },
      () => this.#runConcurrently(acts),
      countDown,
    );
    this.#countdowns = [];
    if (this.#schedule.crowded && this.#faults === 0) await checkQueue(this.#deps, this.#clients);
  }

  async #runConcurrently(acts: ClientAction[]): Promise<void> {
    const { machine, client } = this.#env;
    const begun: Promise<void>[] = [];
    for (const act of acts) {
      if (act.after > 0) {
        const due = new Promise<void>((resolve) =>
          this.#countdowns.push({
            left: act.after,
            run: () => machine.schedule(client, 0, resolve),
          }),
        );
        await Promise.race([due, Promise.all(begun)]);
      }
      machine.progress(longestRestMs);
      begun.push(this.#clients.act(act));
    }
    await Promise.all(begun);
  }

  /**
   * Waits for the work that needs nobody, and then resumes, decides or settles what needs a person, until
   * all is done.
   */
  async #settle(): Promise<void> {
    const { disk } = this.#env.machine;
    for (let round = 0; round < 30; round += 1) {
      const states = await this.#waitUntilIdle();
      disk.errors = [];
      if (disk.failedFor.size > 0) {
        // A new start resumes the turns that stopped, and revives a plugin that was given up on.
        this.evidence.diskFailed = true;
        disk.failedFor.clear();
        await this.#clients.leave();
        continue;
      }
      const blocked = states.find((state) => !state.dormant && needsPerson(state));
      if (!blocked) return;
      const request = isInPhase(blocked, "held")
        ? ({ type: "resume" } as const)
        : blocked.calls.unknown.unsettled.length > 0
          ? ({ type: "settle" } as const)
          : ({ type: round % 2 ? "deny" : "approve", all: true } as const);
      await this.#clients.act({ client: 0, session: rootOf(blocked.stream.name), request });
    }
    throw new Violation("all work ends", "a session still waits after it was decided or resumed");
  }

  /**
   * Waits until no session is busy. This only reads the disk, since a request would wake a session
   * that the supervisor has forgotten.
   */
  async #waitUntilIdle(): Promise<SessionState[]> {
    const { machine } = this.#env;
    machine.progress(2 * longestRestMs);
    for (const since = machine.now; ; await this.#env.wait(20 + (machine.now - since) / 10)) {
      // A client keeps the system running. A start that meets an error of the disk is tried again.
      await this.#clients
        .use(async () => {})
        .catch((error) => {
          if (machine.disk.errors.length === 0) throw error;
        });
      const states = await this.#read();
      const busy = states.find(
        (state) =>
          wakeTimeOf(state) !== undefined ||
          ((needsProcess(state) || state.openTurn) && !this.#waitsForPerson(state)),
      );
      if (!busy) return states;
      if (machine.now - since < longestRestMs) continue;
      const invariant = wakeTimeOf(busy) === undefined ? "all work ends" : "every timer rings once";
      throw new Violation(invariant, `nothing wakes the session "${busy.stream.name}"`);
    }
  }

  #waitsForPerson(state: SessionState | undefined): boolean {
    if (!state) return false;
    if (state.dormant) return true;
    const { disk } = this.#env.machine;
    // Work whose own process, model or plugin meets an error of the disk stops until it is resumed.
    const mayStop = [...disk.failedFor].some((id) => !/^(supervisor|observer|client)/.test(id));
    if (needsProcess(state)) return mayStop;
    const subAgents = state.calls.subAgents.map(({ session }) => this.#states.get(session));
    if (subAgents.some((each) => this.#waitsForPerson(each))) return true;
    return needsPerson(state);
  }

  async #read(): Promise<SessionState[]> {
    for (const name of await this.#transcript.list("session")) {
      const state = this.#states.get(name) ?? new SessionState(name);
      this.#states.set(name, state);
      await state.replay(this.#transcript);
    }
    return [...this.#states.values()];
  }

  async #observe(): Promise<void> {
    const { evidence } = this;
    // A call that was cancelled may still be running its tool.
    await this.#env.wait(100);
    const sessions = (await this.#read()).map(({ stream }) => stream.name);
    const added = evidence.toolEvents.some(({ what }) => what === "read");
    await this.#clients.use(async (logos) => {
      const scopes = added ? [undefined, ...sessions] : [];
      const states = await Promise.all([
        logos.call<string[]>("a_look"),
        ...scopes.map((session) => logos.call<string[]>("b_look", {}, { session })),
      ]);
      const files = this.#env.world().map(([, text]) => text.split("\n").filter(Boolean));
      evidence.marks = [...states, ...files].flat();
      evidence.end = ++this.#moment;
    });
    for (const { stream, chart } of this.#states.values()) {
      const context = chart?.snapshot.context as Context | undefined;
      if (context?.events) evidence.contexts.set(stream.name, context);
    }
  }

  async #verify(): Promise<void> {
    for (const stream of await listAllStreams(this.#transcript)) {
      await verify(this.#transcript, stream).catch((error) => {
        throw new Violation("every stream verifies", messageOf(error));
      });
    }
  }

  async #removeAllSessions(): Promise<void> {
    // A harness that is starting for a prompt which was given up on has yet to make its session.
    const isStarting = async (): Promise<boolean> => {
      const rows = await this.#clients.use((_, client) => client.processes());
      return rows.some(({ kind, state }) => kind === "harness" && state !== "active");
    };
    this.#env.machine.progress(longestRestMs);
    while (await isStarting()) await this.#env.wait(100);
    const roots = (await this.#transcript.list("session")).filter((name) => name === rootOf(name));
    await this.#clients.use(async (logos) => {
      for (const name of roots) await logos.session(name).remove({ force: true });
    });
    await checkNothingKept(this.#deps, this.#clients);
  }
}
