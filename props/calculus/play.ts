import { isDeepStrictEqual } from "node:util";
import type { Config, Logos } from "../../runtime/index.ts";
import { type Act, cutShort, futuresOf } from "./linearize.ts";
import { type Calculus, filled, initial, type Observed, observe } from "./model.ts";
import { type Call, type Change, names, type Schedule, type Step, type Turn } from "./schedule.ts";
import type { Site } from "./environment.ts";

/** Drives a system through its public API, beside the calculus. */
export class Player {
  logos: Logos;
  /** What the calculus may be by now. There are several only while what was seen cannot tell. */
  #candidates: Calculus[];
  readonly #site: Site;
  readonly #config: Config;
  /** Where each session's log stood before each of its turns, and stands now. */
  readonly #positions = new Map<string, number[]>();
  readonly #story: string[] = [];
  #calls = 0;

  private constructor(site: Site, config: Config, logos: Logos, start: Calculus) {
    this.#site = site;
    this.#config = config;
    this.logos = logos;
    this.#candidates = [start];
  }

  static async start(
    site: Site,
    configured: Schedule["configured"],
    more: Config = {},
  ): Promise<Player> {
    const plugins = Object.fromEntries(configured.map((name) => [name, site.plugin([name], 1)]));
    const config = { plugins, ...more };
    return new Player(site, config, await site.start(config), initial(configured));
  }

  /** Throws unless some order of the step's parts, in the calculus, gives all that was seen. */
  async take(step: Step): Promise<Observed> {
    const { change, turn, calls } = step;
    const { value, killed } = await this.#site.under(step, () =>
      Promise.all([
        change ? this.#change(change) : [],
        turn ? this.#turn(turn) : [],
        ...calls.map((call) => this.#call(call)),
      ]),
    );
    const threads = value.flat();
    const seen = await this.observe();
    const futures = futuresOf(this.#candidates, threads, killed);
    this.#candidates = futures.filter((future) => isDeepStrictEqual(observe(future), seen));
    if (this.#candidates.length > 0) {
      this.#story.length = 0;
      return seen;
    }
    const expected = futures.map((future) => JSON.stringify(observe(future)));
    throw new Error(
      [
        "The system and the calculus have parted.",
        `The step: ${JSON.stringify(threads)}`,
        `Killed: ${killed.join(", ") || "none"}`,
        ...this.#story,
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
      world: worldOf(this.#site),
    };
  }

  #outcomeOf<T>(work: Promise<T>): Promise<T | string> {
    return work.catch(({ code, message }) => {
      this.#story.push(`Error (${code}): ${message}`);
      return code;
    });
  }

  async #call(call: Call): Promise<Act[][]> {
    const n = ++this.#calls;
    const { name, args } = spell(call, n);
    return [
      [
        {
          call,
          n,
          by: { turn: 0 },
          told: await this.#outcomeOf(this.logos.call<string>(name, args)),
        },
      ],
    ];
  }

  async #turn({ session, calls, parallel }: Turn): Promise<Act[][]> {
    const positions = this.#positions.get(session) ?? [0];
    const by = { session, turn: positions.length - 1 };
    const made = calls.map((call) => ({ call, n: ++this.#calls, by }));
    const spelled = made.map(({ call, n }) => spell(call, n));
    const handle = this.logos.session(session);
    const rounds = parallel ? [spelled] : spelled.map((one) => [one]);
    const { text } = await handle.prompt(JSON.stringify(rounds)).catch((error) => {
      if (error.code !== "cancelled") throw error;
      return { text: JSON.stringify(calls.map(() => cutShort)) };
    });
    this.#positions.set(session, [...positions, (await handle.snapshot()).seq]);
    const acts = (JSON.parse(text) as string[]).map((result, i): Act => {
      const [, code] = /^Error \((\w+)\): /.exec(result) ?? [];
      if (code) this.#story.push(result);
      return { ...(made[i] as (typeof made)[number]), told: code ?? result };
    });
    return parallel ? acts.map((act) => [act]) : [acts];
  }

  async #change(change: Change): Promise<Act[][]> {
    const [site, logos] = [this.#site, this.logos];
    if (change.type === "undo") {
      const { session, turns } = change;
      const positions = this.#positions.get(session);
      if (!positions) return [];
      const turn = Math.max(positions.length - 1 - turns, 0);
      const undoing = logos.session(session).undo({ to: positions[turn] });
      const told = await this.#outcomeOf(undoing.then(({ undone }) => `${undone.length} undone`));
      return [[{ undo: { session, turn }, told }]];
    }
    if (change.type === "rest") await site.wait(1100);
    if (change.type === "rejoin") {
      await logos.close();
      this.logos = await site.start(this.#config);
    }
    if (!("name" in change)) return [];
    const { name } = change;
    const changing =
      change.type === "unmount"
        ? logos.unmount(name)
        : change.type === "swap"
          ? logos.swap(name, site.plugin([name], change.edition))
          : logos.mount(name, site.plugin([name], change.edition), { parent: change.parent });
    return [[{ change, told: await this.#outcomeOf(changing.then(() => "done")) }]];
  }
}

export function spell({ name, kind, key }: Call, n: number): { name: string; args: object } {
  return { name: `${name}_${kind}`, args: { key, value: `${n},` } };
}

/** The order of payments and shipments is not part of the macrostate. */
export function worldOf(site: Site): Observed["world"] {
  const files = site.world();
  const shipped = files.filter(([name]) => name.startsWith("shipped."));
  const sorted = (words: string[]): string => words.filter(Boolean).sort().join(" ");
  return filled([
    ...files
      .filter((file) => !shipped.includes(file))
      .map(([name, text]): [string, string] => [
        name,
        name === "paid" ? sorted(text.split(" ")) : text,
      ]),
    ["shipped", sorted(shipped.map(([, text]) => text))],
  ]);
}

export async function play(site: Site, { configured, steps }: Schedule): Promise<Player> {
  const player = await Player.start(site, configured);
  for (const step of steps) await player.take(step);
  return player;
}
