// Plays a schedule on a system through its public API, and on the calculus beside it. After each
// step, the system must be in one of the states that the calculus allows.
import { isDeepStrictEqual } from "node:util";
import type { Config, Logos } from "../../runtime/index.ts";
import type { Environment } from "./environment.ts";
import { cutShort, type Operation, statesAfter } from "./linearize.ts";
import { type Calculus, initial, nonEmpty, type Observed, observe } from "./model.ts";
import { type Call, type Change, names, type Schedule, type Step, type Turn } from "./schedule.ts";

export class Player {
  logos: Logos;
  /**
   * The states that the calculus may be in. There are several only while the observations cannot
   * distinguish them.
   */
  #candidates: Calculus[];
  readonly #env: Environment;
  readonly #config: Config;
  /** The position of each session's log before each of its turns, and now. */
  readonly #positions = new Map<string, number[]>();
  readonly #errors: string[] = [];
  #calls = 0;

  private constructor(env: Environment, config: Config, logos: Logos, start: Calculus) {
    this.#env = env;
    this.#config = config;
    this.logos = logos;
    this.#candidates = [start];
  }

  static async start(
    env: Environment,
    configured: Schedule["configured"],
    more: Config = {},
  ): Promise<Player> {
    const plugins = Object.fromEntries(configured.map((name) => [name, env.plugin([name], 1)]));
    const config = { plugins, ...more };
    return new Player(env, config, await env.start(config), initial(configured));
  }

  /**
   * Plays one step. Throws unless some order of its operations, in the calculus, explains all that
   * was observed.
   */
  async playStep(step: Step): Promise<Observed> {
    const { change, turn, calls } = step;
    const { value, killed } = await this.#env.runStep(step, () =>
      Promise.all([
        change ? this.#change(change) : [],
        turn ? this.#turn(turn) : [],
        ...calls.map((call) => this.#call(call)),
      ]),
    );
    const threads = value.flat();
    const seen = await this.observe();
    const successors = statesAfter(this.#candidates, threads, killed);
    this.#candidates = successors.filter((successor) =>
      isDeepStrictEqual(observe(successor), seen),
    );
    if (this.#candidates.length > 0) {
      this.#errors.length = 0;
      return seen;
    }
    const expected = successors.map((successor) => JSON.stringify(observe(successor)));
    throw new Error(
      [
        "The system and the calculus have parted.",
        `The step: ${JSON.stringify(threads)}`,
        `Killed: ${killed.join(", ") || "none"}`,
        ...this.#errors,
        `Seen: ${JSON.stringify(seen)}`,
        `Allowed: ${[...new Set(expected)].join("\n     or: ") || "no order gives those answers"}`,
      ].join("\n"),
    );
  }

  async observe(): Promise<Observed> {
    const ask = (tool: string): Promise<unknown> => this.#outcomeOf(this.logos.call(tool));
    const [who, ...looks] = await Promise.all(["who", ...names.map((n) => `${n}_look`)].map(ask));
    return {
      looks: Object.fromEntries(names.map((name, i) => [name, looks[i]])),
      who: who as string,
      world: worldOf(this.#env),
    };
  }

  #outcomeOf<T>(work: Promise<T>): Promise<T | string> {
    return work.catch(({ code, message }) => {
      this.#errors.push(`Error (${code}): ${message}`);
      return code;
    });
  }

  async #call(call: Call): Promise<Operation[][]> {
    const n = ++this.#calls;
    const { name, args } = toToolCall(call, n);
    return [
      [
        {
          call,
          n,
          by: { turn: 0 },
          answer: await this.#outcomeOf(this.logos.call<string>(name, args)),
        },
      ],
    ];
  }

  async #turn({ session, calls, parallel }: Turn): Promise<Operation[][]> {
    const positions = this.#positions.get(session) ?? [0];
    const by = { session, turn: positions.length - 1 };
    const made = calls.map((call) => ({ call, n: ++this.#calls, by }));
    const toolCalls = made.map(({ call, n }) => toToolCall(call, n));
    const handle = this.logos.session(session);
    const rounds = parallel ? [toolCalls] : toolCalls.map((one) => [one]);
    const { text } = await handle.prompt(JSON.stringify(rounds)).catch((error) => {
      if (error.code !== "cancelled") throw error;
      return { text: JSON.stringify(calls.map(() => cutShort)) };
    });
    this.#positions.set(session, [...positions, (await handle.snapshot()).seq]);
    const operations = (JSON.parse(text) as string[]).map((result, i): Operation => {
      const [, code] = /^Error \((\w+)\): /.exec(result) ?? [];
      if (code) this.#errors.push(result);
      return { ...(made[i] as (typeof made)[number]), answer: code ?? result };
    });
    return parallel ? operations.map((operation) => [operation]) : [operations];
  }

  async #change(change: Change): Promise<Operation[][]> {
    const [env, logos] = [this.#env, this.logos];
    if (change.type === "undo") {
      const { session, turns } = change;
      const positions = this.#positions.get(session);
      if (!positions) return [];
      const turn = Math.max(positions.length - 1 - turns, 0);
      const undoing = logos.session(session).undo({ to: positions[turn] });
      const answer = await this.#outcomeOf(undoing.then(({ undone }) => `${undone.length} undone`));
      return [[{ undo: { session, turn }, answer }]];
    }
    if (change.type === "rest") await env.wait(1100);
    if (change.type === "rejoin") {
      await logos.close();
      this.logos = await env.start(this.#config);
    }
    if (!("name" in change)) return [];
    const { name } = change;
    const changing =
      change.type === "unmount"
        ? logos.unmount(name)
        : change.type === "swap"
          ? logos.swap(name, env.plugin([name], change.version))
          : logos.mount(name, env.plugin([name], change.version), { parent: change.parent });
    return [[{ change, answer: await this.#outcomeOf(changing.then(() => "done")) }]];
  }
}

export function toToolCall({ name, kind, key }: Call, n: number): { name: string; args: object } {
  return { name: `${name}_${kind}`, args: { key, value: `${n},` } };
}

/**
 * Reads the plugins' files. Payments and shipments are sorted, since their order is not part of the
 * macrostate.
 */
export function worldOf(env: Environment): Observed["world"] {
  const files = env.world();
  const shipped = files.filter(([name]) => name.startsWith("shipped."));
  const sorted = (words: string[]): string => words.filter(Boolean).sort().join(" ");
  return nonEmpty([
    ...files
      .filter((file) => !shipped.includes(file))
      .map(([name, text]): [string, string] => [
        name,
        name === "paid" ? sorted(text.split(" ")) : text,
      ]),
    ["shipped", sorted(shipped.map(([, text]) => text))],
  ]);
}

export async function play(env: Environment, { configured, steps }: Schedule): Promise<Player> {
  const player = await Player.start(env, configured);
  for (const step of steps) await player.playStep(step);
  return player;
}
